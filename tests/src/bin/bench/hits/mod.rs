//! Measures cache hits a second, for any workload.

pub mod memory;
pub mod mix;
pub mod standings;
pub mod workload;

use std::fmt;
use std::iter::zip;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use lab::{Client, Family, Load, Pace, Reply, Request, Upstream};

use crate::Bench;
use crate::contender::{self, Contender, Rig, Server};
use crate::cores::FULL_CORE;
use crate::report::{percent, thousands};
use crate::search::{self, Rates, Trial};
use crate::turns::{TURN, in_short_turns};
use memory::Memory;
use standings::Standing;
use workload::{Workload, compressed, question_of};

/// Long enough to fill a socket's buffer, so that overload shows.
const PROBE: Duration = Duration::from_millis(300);
/// Not zero: dnsdist keys its cache by a 32-bit hash, so a few in a million names collide.
const MOST_MISSES: f64 = 0.002;
/// A record of 64 bytes, its share of the index, and slack for buckets that fill unevenly.
pub const TABLE_BYTES_A_NAME: usize = 79;

pub struct Measurement {
    pub rates: Rates,
    pace: Pace,
    /// The share of the time that the server's core was at work.
    busy: f64,
    /// The share of its own core that the sender got.
    sender_share: f64,
    checked: usize,
    /// Of the queries that xdpdns's XDP program saw, the share that it answered.
    in_kernel: Option<f64>,
}

impl Measurement {
    fn sender_was_the_limit(&self) -> bool {
        let flat_out = match self.pace {
            Pace::PerSecond(rate) => self.rates.offered < rate * FULL_CORE,
            Pace::Flood => true,
        };
        flat_out && (self.rates.kept_up() || self.busy < FULL_CORE)
    }
}

impl Trial for Measurement {
    fn pace(&self) -> Pace {
        self.pace
    }

    fn rates(&self) -> Rates {
        self.rates
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [answered, offered] = [self.rates.answered, self.rates.offered].map(thousands);
        let busy = percent(self.busy);
        write!(
            f,
            "{answered:>7} of {offered:>7} a second, core {busy} busy"
        )
    }
}

pub fn compare(bench: &Bench, contenders: &[Contender], load: &Workload) -> Result<Vec<Standing>> {
    let start = |contender| Warm::start(bench, contender, load);
    let results = in_short_turns(bench, contenders, start, |warm, pace| {
        warm.measure_for(TURN, pace)
    })?;
    zip(contenders, results)
        .map(|(&contender, all)| Standing::new(contender, all))
        .collect()
}

/// A contender whose cache holds every answer of a workload.
pub struct Warm<'a> {
    bench: &'a Bench<'a>,
    workload: &'a Workload,
    load: Load,
    fetches: Arc<AtomicU64>,
    pub rig: Rig,
}

impl<'a> Warm<'a> {
    pub fn start(bench: &'a Bench, contender: Contender, workload: &'a Workload) -> Result<Self> {
        Self::start_with(bench, contender, workload, "")
    }

    /// `extra` is as for [`Contender::start_with`].
    pub fn start_with(
        bench: &'a Bench,
        contender: Contender,
        workload: &'a Workload,
        extra: &str,
    ) -> Result<Self> {
        let fetches = Arc::new(AtomicU64::new(0));
        let (counter, answer) = (fetches.clone(), workload.answer);
        let rig = start_rig(bench, contender, workload, extra, move |request| {
            counter.fetch_add(1, Ordering::Relaxed);
            if let Ok(reply) = compressed(&answer(&request.query), &request.query) {
                request.reply_bytes(&reply);
            }
        })?;
        let client = Client::udp(&rig.link.client.netns, rig.address())?;
        let mut warm = Self {
            bench,
            workload,
            load: Load::mixed(&rig.link, &workload.stream)?,
            fetches,
            rig,
        };
        let warmed = crate::names::warm(&client, &workload.distinct, |reply| warm.check(reply));
        warm.rig.ensure_running()?;
        warmed.map(|()| warm)
    }

    /// Searches for the best pace unless one is `known`, and leaves the best there.
    pub fn measure(&mut self, known: &mut Option<Pace>) -> Result<Measurement> {
        self.measure_for(self.bench.duration, *known)
            .inspect(|best| *known = Some(best.pace))
    }

    fn measure_for(&mut self, duration: Duration, known: Option<Pace>) -> Result<Measurement> {
        let result = self.at_best(known, duration);
        self.rig.ensure_running()?;
        result
    }

    pub fn memory(&self) -> Result<Memory> {
        Memory::of(self.rig.process()?)
    }

    fn at_best(&self, known: Option<Pace>, duration: Duration) -> Result<Measurement> {
        let pace = match known {
            Some(pace) => pace,
            None => search::best_pace(|pace| Ok(self.offer(pace, PROBE)?.rates))?,
        };
        let fetched = self.fetches.load(Ordering::Relaxed);
        let first = self.offer(pace, duration)?;
        let misses = self.fetches.load(Ordering::Relaxed) - fetched;
        ensure!(
            misses as f64 <= first.rates.answered * duration.as_secs_f64() * MOST_MISSES,
            "{misses} queries were not cache hits"
        );
        let best = search::improve(first, |pace| self.offer(pace, duration))?;
        ensure!(best.checked > 0, "too few answers came to check any");
        Ok(best)
    }

    fn offer(&self, pace: Pace, duration: Duration) -> Result<Measurement> {
        let before = self.answered_and_passed()?;
        let (run, work) = (self.rig).offer(self.bench.cores.server, &self.load, pace, duration)?;
        let after = self.answered_and_passed()?;
        let [answered, passed] = [0, 1].map(|index| (after[index] - before[index]) as f64);
        let errors = run.failed - run.no_such_name;
        ensure!(errors == 0, "{errors} replies were errors");
        run.samples.iter().try_for_each(|reply| self.check(reply))?;
        // On AF_XDP, dnsdist can send more replies in a short run than it got queries.
        let replies = (run.answered + run.no_such_name).min(run.sent);
        Ok(Measurement {
            rates: Rates {
                offered: run.sent_per_second(),
                answered: replies as f64 / run.elapsed.as_secs_f64(),
            },
            pace,
            busy: work.div_duration_f64(run.elapsed).min(1.0),
            sender_share: run.sender_time.div_duration_f64(run.elapsed),
            checked: run.samples.len(),
            in_kernel: (answered + passed > 0.0).then(|| answered / (answered + passed)),
        })
    }

    /// Not the daemon's count of hits: under overload it never sees some of what was passed.
    fn answered_and_passed(&self) -> Result<[u64; 2]> {
        let Server::Xdpdns(daemon) = &self.rig.server else {
            return Ok([0; 2]);
        };
        let metrics = daemon.metrics()?;
        let passed = metrics.sum("xdpdns_xdp_passed_total", &[]);
        Ok([
            metrics.queries("xdp", "hit") + metrics.queries("xdp", "blocked"),
            passed,
        ])
    }

    fn check(&self, reply: &Reply) -> Result<()> {
        match self.rig.server {
            Server::Program { .. } => question_of(reply).map(drop),
            _ => self.workload.check_answer(reply),
        }
    }
}

/// With a listener for each family of the workload.
fn start_rig(
    bench: &Bench,
    contender: Contender,
    workload: &Workload,
    extra: &str,
    script: impl Fn(&Request) + Send + Sync + 'static,
) -> Result<Rig> {
    let link = contender::link()?;
    let upstream = Upstream::start(&link.server.netns, script)?;
    let has_v6 = workload.stream.iter().any(|(f, _)| *f == Family::V6);
    let v6 = has_v6.then(|| link.server.dns(Family::V6));
    let room = workload.fitted.then_some(workload.distinct.len());
    let server = match contender {
        Contender::Xdpdns => {
            let mut launch = contender::xdpdns(bench, &link, upstream.address()).config(extra);
            if let Some(address) = v6 {
                launch = launch.listen(address);
            }
            if let Some(answers) = room {
                let table = format!("{}KiB", answers * TABLE_BYTES_A_NAME / 1024);
                launch = launch
                    .set("xdp.cache-size", table)
                    .set("cache.size", "1GiB");
            }
            Server::Xdpdns(launch.start()?)
        }
        Contender::Peer(peer) => {
            let extra = [
                v6.map(peer.also_listen),
                room.map(peer.room_for),
                Some(extra.into()),
            ];
            let extra = extra.map(Option::unwrap_or_default).join("\n");
            contender.serve(bench, &link, upstream.address(), &extra)?
        }
        _ => contender.serve(bench, &link, upstream.address(), extra)?,
    };
    Rig::new(bench, link, upstream, server)
}
