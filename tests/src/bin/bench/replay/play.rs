//! Sends one sequence of queries to every server, and finds what became of each query.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use lab::{Client, Query, ResponseCode, interrupt};

use super::origin::Origin;

/// Light for every contender, and low enough that each query of the longest run has its own ID.
pub const PER_SECOND: u32 = 500;
/// Time for a server to repeat a lost fetch. A query without an answer counts with this latency.
pub const GIVE_UP: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(100);

/// Both sides of one server.
pub struct Track {
    pub server: &'static str,
    pub client: Client,
    pub origin: Arc<Origin>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Cached,
    /// Its answer left the upstream after the query was sent. Unlike a limit on latency, this does
    /// not take a busy machine for a miss.
    Waited,
    Unanswered,
}

#[derive(Debug, Clone, Copy)]
pub struct Exchange {
    pub sent: Instant,
    pub latency: Duration,
    pub fate: Fate,
}

#[derive(Clone, Copy)]
struct Arrival {
    left_upstream: Instant,
    at: Instant,
}

/// Returns, for each track, an exchange for each name. A wrong answer is an error.
pub fn play(tracks: &[Track], names: &[&str]) -> Result<Vec<Vec<Exchange>>> {
    let end = &OnceLock::new();
    thread::scope(|scope| {
        let listen = |track| scope.spawn(move || receive(track, names, end));
        let receivers: Vec<_> = tracks.iter().map(listen).collect();
        let sent = send(tracks, names);
        end.get_or_init(|| Instant::now() + GIVE_UP);
        let pair = |(sent, receiver): (Vec<_>, thread::ScopedJoinHandle<'_, Result<_>>)| {
            let arrivals: Vec<_> = receiver
                .join()
                .map_err(|_| anyhow!("a client panicked"))??;
            Ok(sent.into_iter().zip(arrivals).map(exchange).collect())
        };
        sent?.into_iter().zip(receivers).map(pair).collect()
    })
}

fn send(tracks: &[Track], names: &[&str]) -> Result<Vec<Vec<Instant>>> {
    let mut sent = vec![Vec::new(); tracks.len()];
    let start = Instant::now();
    for (number, name) in names.iter().enumerate() {
        interrupt::check()?;
        let id = u16::try_from(number).context("the replay has more queries than IDs")?;
        let query = Query::a(name).id(id).bytes();
        let due = Duration::from_secs(id.into()) / PER_SECOND;
        thread::sleep(due.saturating_sub(start.elapsed()));
        // The servers share a core, so they take turns at being first.
        for index in (0..tracks.len()).map(|turn| (number + turn) % tracks.len()) {
            let Track { server, client, .. } = &tracks[index];
            sent[index].push(Instant::now());
            let result = client.send_bytes(&query);
            result.with_context(|| format!("cannot ask {server}"))?;
        }
    }
    Ok(sent)
}

fn receive(track: &Track, names: &[&str], end: &OnceLock<Instant>) -> Result<Vec<Option<Arrival>>> {
    let mut arrivals = vec![None; names.len()];
    while end.get().is_none_or(|&end| Instant::now() < end) {
        let reply = track.client.receive_within(POLL);
        let at = Instant::now();
        let reply = reply.with_context(|| format!("cannot hear {}", track.server))?;
        if let Some(reply) = reply.filter(|reply| reply.code() == ResponseCode::NoError) {
            let number = usize::from(reply.id());
            let left_upstream = (names.get(number))
                .and_then(|name| track.origin.answered_at(name, &reply))
                .with_context(|| {
                    let (server, message) = (track.server, &reply.message);
                    format!("{server} gave an answer that is not the upstream's:\n{message}")
                })?;
            arrivals[number].get_or_insert(Arrival { left_upstream, at });
        }
    }
    Ok(arrivals)
}

fn exchange((sent, arrival): (Instant, Option<Arrival>)) -> Exchange {
    let (fate, latency) = match arrival.filter(|arrival| arrival.at <= sent + GIVE_UP) {
        Some(Arrival { left_upstream, at }) if left_upstream > sent => (Fate::Waited, at - sent),
        Some(Arrival { at, .. }) => (Fate::Cached, at - sent),
        None => (Fate::Unanswered, GIVE_UP),
    };
    Exchange {
        sent,
        latency,
        fate,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_told_by_the_age_of_the_answer_and_not_by_latency() {
        let start = Instant::now();
        let time = |milliseconds| start + Duration::from_millis(milliseconds);
        let fate = |left, at| {
            let (left_upstream, at) = (time(left), time(at));
            exchange((time(10), Some(Arrival { left_upstream, at }))).fate
        };
        assert_eq!(fate(9, 500), Fate::Cached);
        assert_eq!(fate(11, 12), Fate::Waited);
        assert_eq!(fate(9, 2011), Fate::Unanswered);
        assert_eq!(exchange((start, None)).fate, Fate::Unanswered);
    }
}
