//! A slow upstream that gives each answer a new address, so that a client's reply tells which
//! fetch it came from.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use hickory_proto::rr::RData;
use lab::{Answer, Record, Reply, Request};

use super::ranking::Ranking;

/// A recursion to distant servers, and well within every contender's first timeout.
pub const DELAY: Duration = Duration::from_millis(200);
/// Dealt to the names in turn. The shortest is above BIND's 9 s for prefetch, and gives Unbound's
/// last tenth more than a second. All but the longest end within the measured minute.
pub const TTLS: [u32; 4] = [15, 30, 60, 3600];
/// The range for benchmarks (RFC 2544, appendix C.2.2).
const FIRST_ADDRESS: u32 = Ipv4Addr::new(198, 18, 0, 0).to_bits();

struct Fetch {
    name: String,
    asked: Instant,
    answered: Instant,
}

pub struct Origin {
    ttls: HashMap<String, u32>,
    fetches: Mutex<Vec<Fetch>>,
}

impl Origin {
    pub fn new(ranking: &Ranking) -> Arc<Self> {
        let names = ranking.names().iter().cloned();
        Arc::new(Self {
            ttls: names.zip(TTLS.into_iter().cycle()).collect(),
            fetches: Mutex::default(),
        })
    }

    fn fetches(&self) -> MutexGuard<'_, Vec<Fetch>> {
        self.fetches.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The upstream's script. Other names are as slow, or they would teach a server to time out.
    pub fn serve(self: &Arc<Self>, request: &Request) {
        let (origin, request) = (self.clone(), request.clone());
        thread::spawn(move || {
            thread::sleep(DELAY);
            request.reply(&origin.answer(request.name(), request.at));
        });
    }

    fn answer(&self, name: String, asked: Instant) -> Answer {
        let ttl = self.ttls.get(&name).copied().unwrap_or(TTLS[0]);
        let mut fetches = self.fetches();
        let address = Ipv4Addr::from_bits(FIRST_ADDRESS + fetches.len() as u32);
        fetches.push(Fetch {
            name,
            asked,
            answered: Instant::now(),
        });
        Answer::new([Record::address(ttl, address)])
    }

    /// When the answer in `reply` left here, if it is one that was given for `name`.
    pub fn answered_at(&self, name: &str, reply: &Reply) -> Option<Instant> {
        let [record] = &reply.message.answers[..] else {
            return None;
        };
        let RData::A(address) = &record.data else {
            return None;
        };
        let number = address.0.to_bits().checked_sub(FIRST_ADDRESS)?;
        let fetches = self.fetches();
        let fetch = fetches.get(number as usize)?;
        (fetch.name == name).then_some(fetch.answered)
    }

    pub fn queries_since(&self, start: Instant) -> usize {
        self.fetches().iter().filter(|f| f.asked >= start).count()
    }
}

#[cfg(test)]
mod tests {
    use lab::Query;

    use super::*;

    #[test]
    fn a_reply_is_traced_to_its_own_fetch_and_name() {
        let (origin, name) = (Origin::new(&Ranking::generated()), "site1.example.com");
        let fetch = || {
            let answer = origin.answer(name.into(), Instant::now());
            Reply::parse(answer.to(&Query::a(name))).unwrap()
        };
        let (old, between, new) = (fetch(), Instant::now(), fetch());
        assert_eq!(new.ttls(), [30]);
        assert!(origin.answered_at(name, &old).unwrap() <= between);
        assert!(origin.answered_at(name, &new).unwrap() >= between);
        assert_eq!(origin.answered_at("site2.example.com", &new), None);
        assert_eq!(origin.queries_since(between), 1);
    }
}
