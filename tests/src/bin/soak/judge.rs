//! The verdict on each reply, and the clients' own counts.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lab::{Query, Reply, ResponseCode, flag};

use crate::zone::{self, Issue};

/// The longest that an answer may take from the upstream into the cache, on a loaded machine.
const DELIVERY: Duration = Duration::from_secs(2);
/// Two ticks of the coarsest kernel clock.
const CLOCK_ERROR: Duration = Duration::from_millis(20);
/// Far more issues than are alive at once.
const REMEMBERED: usize = 200_000;

#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub sent: u64,
    pub answers: u64,
    pub truncated: u64,
    pub failures: u64,
    pub blocked: u64,
    /// Replies to queries sent since the present daemon became ready.
    pub recent: u64,
}

#[derive(Default)]
struct State {
    tally: Tally,
    daemon_ready: Duration,
    /// A time by which the daemon had each issue, and so had begun to count its TTL down.
    held_by: HashMap<Issue, Duration>,
    /// The zone that the list blocks. While the list changes, either its old or its new zone may be blocked.
    blocked: Option<String>,
    /// The zones that it blocked before, each with the time by which that had ended.
    blocked_until: Vec<(Option<String>, Duration)>,
}

impl State {
    /// Whether some list in force since `asked` gives this verdict on `name`.
    fn allows(&self, name: &str, asked: Duration, is_blocked: bool) -> bool {
        let earlier = self
            .blocked_until
            .iter()
            .rev()
            .take_while(|(_, until)| *until >= asked);
        let mut in_force = earlier.map(|(zone, _)| zone).chain([&self.blocked]);
        in_force.any(|zone| zone.as_ref().is_some_and(|zone| name.ends_with(zone)) == is_blocked)
    }
}

#[derive(Default)]
pub struct Judge(Mutex<State>);

impl Judge {
    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.0.lock().expect("no client panics")
    }

    pub fn tally(&self) -> Tally {
        self.state().tally
    }

    pub fn note_query(&self) {
        self.state().tally.sent += 1;
    }

    pub fn note_new_daemon(&self) {
        let mut state = self.state();
        (state.daemon_ready, state.tally.recent) = (zone::now(), 0);
    }

    /// `change` makes the list block `zone` alone, and returns when that is in force.
    pub fn change_list(&self, zone: String, change: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut state = self.state();
        let old = state.blocked.replace(zone);
        state.blocked_until.push((old, Duration::MAX));
        drop(state);
        change()?;
        self.state()
            .blocked_until
            .last_mut()
            .context("no change began")?
            .1 = zone::now();
        Ok(())
    }

    pub fn check(&self, query: &Query, asked: Duration, reply: &Reply) -> Result<()> {
        self.verdict(query, asked, reply)
            .with_context(|| format!("at {asked:?}, {query:?} got {:02x?}", reply.bytes))
    }

    fn verdict(&self, query: &Query, asked: Duration, reply: &Reply) -> Result<()> {
        let is_echoed = reply.bytes[zone::HEADER_LEN..].starts_with(&query.question());
        ensure!(is_echoed, "another question");
        let is_failure = reply.code() == ResponseCode::ServFail;
        let mut state = self.state();
        state.tally.recent += u64::from(asked >= state.daemon_ready);
        let (name, is_blocked) = (
            query.name.to_ascii_lowercase(),
            reply.code() == ResponseCode::Refused,
        );
        ensure!(
            state.allows(&name, asked, is_blocked),
            "blocked by no rule, or let through against one"
        );
        if is_blocked {
            state.tally.blocked += 1;
            return Ok(());
        }
        if is_failure || reply.has(flag::TC) {
            if !reply.ttls().is_empty() {
                ensure!(!is_failure, "records beside SERVFAIL");
                Issue::of(query, reply)?;
            }
            state.tally.failures += u64::from(is_failure);
            state.tally.truncated += u64::from(!is_failure);
            return Ok(());
        }
        let (issue, age) = Issue::of(query, reply)?;
        if state.held_by.len() >= REMEMBERED {
            state.held_by.clear();
        }
        let latest = zone::now().min(issue.at + DELIVERY);
        let held =
            asked.saturating_sub(*state.held_by.entry(issue).or_insert(latest) + CLOCK_ERROR);
        ensure!(
            held.as_secs() < issue.ttl.into(),
            "expired: {issue:?}, held for {held:?}"
        );
        ensure!(
            held.as_secs() <= age.into(),
            "too high a TTL: {issue:?}, held for {held:?}"
        );
        state.tally.answers += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use lab::RecordType;

    use super::*;

    #[test]
    fn wrong_torn_and_expired_answers_are_told_from_a_right_one() {
        let query = Query::new(zone::LASTING, RecordType::TXT);
        let bytes = |query: &Query| Issue::new(query, zone::now()).answer();
        let verdict = |bytes: &[u8], seconds| {
            let reply = Reply::parse(bytes.to_vec()).unwrap();
            let asked = zone::now() + Duration::from_secs(seconds);
            let verdict = Judge::default().verdict(&query, asked, &reply);
            verdict.map_or_else(|error| error.to_string(), |()| "right".to_owned())
        };
        let (first, second) = (bytes(&query).to(&query), bytes(&query).to(&query));
        assert_eq!(verdict(&first, 0), "right");
        assert!(verdict(&first, 10).contains("too high a TTL"));
        assert!(verdict(&first, 3601).contains("expired"));
        let differs = (0..first.len())
            .rfind(|&at| first[at] != second[at])
            .unwrap();
        let torn = [&first[..differs], &second[differs..]].concat();
        assert!(verdict(&torn, 0).contains("torn"));
        let other = bytes(&query.clone().dnssec_ok()).to(&query);
        assert!(verdict(&other, 0).contains("wrong"));
    }
}
