//! What all fetches have learned of the upstreams.

use std::time::Duration;

use rand::{RngExt, rngs::SmallRng};
use resolver_common::time::Moment;

use super::{Member, Pair, PathId, Topology};
use crate::config::UpstreamConfig;

/// Names that must time out in a row before a member counts as silent.
const SILENT_AFTER: usize = 3;
/// A silent member comes back within this much of its recovery.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The UDP timer before any reply has been timed: above most cold look-ups.
const FIRST_PATIENCE: Duration = Duration::from_millis(500);
/// A resolver with a run of hits is fast, and its next miss is not. Below this, too many healthy
/// queries would go to a second upstream.
const LEAST_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Condition {
    #[default]
    Up,
    /// After a connect error.
    Unreachable,
    /// After a server error.
    Failing,
    Silent,
}

/// One member's health.
#[derive(Debug, Clone, Default)]
pub struct Standing {
    pub condition: Condition,
    /// When a member that is not up is next probed.
    pub reset_at: Moment,
    /// The smoothed round trip and its variation (RFC 6298 §2).
    pub round_trip: Option<(Duration, Duration)>,
    last_heard: Moment,
    /// Hashes of the names that have timed out since then.
    unanswered: Vec<u64>,
}

/// Which member of a group has the connection.
#[derive(Debug, Clone, Copy, Default)]
struct Turn {
    member: usize,
    has_begun: bool,
}

#[derive(Debug)]
pub struct Health {
    paths: Vec<Standing>,
    servers: Vec<Standing>,
    turns: Vec<Turn>,
    path_reset: Duration,
    server_reset: Duration,
    read_timeout: Duration,
    rng: SmallRng,
}

impl Health {
    pub fn new(topology: &Topology, config: &UpstreamConfig, rng: SmallRng) -> Self {
        Self {
            paths: vec![Standing::default(); topology.paths.len()],
            servers: vec![Standing::default(); topology.servers.len()],
            turns: vec![Turn::default(); topology.groups.len()],
            path_reset: config.path_reset,
            server_reset: config.server_reset,
            read_timeout: config.read_timeout,
            rng,
        }
    }

    pub fn standing(&self, member: Member) -> &Standing {
        match member {
            Member::Path(path) => &self.paths[path.0],
            Member::Server(server) => &self.servers[server.0],
        }
    }

    pub fn standing_mut(&mut self, member: Member) -> &mut Standing {
        match member {
            Member::Path(path) => &mut self.paths[path.0],
            Member::Server(server) => &mut self.servers[server.0],
        }
    }

    pub(super) fn is_up(&self, member: Member) -> bool {
        self.standing(member).condition == Condition::Up
    }

    /// How long to wait for a reply over UDP. A steady round trip has no variation, so twice the
    /// round trip is allowed in any case.
    pub fn udp_patience(&self, path: PathId) -> Duration {
        let measured = self.paths[path.0]
            .round_trip
            .map(|(mean, variation)| mean + mean.max(4 * variation));
        measured
            .unwrap_or(FIRST_PATIENCE)
            .max(LEAST_PATIENCE)
            .min(self.read_timeout)
    }

    /// Something came back over `pair`, of whatever kind. A DNS reply also clears its errors.
    pub fn heard(&mut self, now: Moment, pair: Pair, round_trip: Duration, is_dns: bool) {
        for member in pair.members() {
            let standing = self.standing_mut(member);
            standing.last_heard = now;
            standing.unanswered.clear();
            if is_dns || standing.condition != Condition::Failing {
                standing.condition = Condition::Up;
            }
            standing.round_trip = Some(standing.round_trip.map_or(
                (round_trip, round_trip / 2),
                |(mean, variation)| {
                    (
                        (mean * 7 + round_trip) / 8,
                        (variation * 3 + mean.abs_diff(round_trip)) / 4,
                    )
                },
            ));
        }
    }

    pub fn has_heard(&self, pair: Pair, since: Moment) -> bool {
        pair.members()
            .all(|member| self.standing(member).last_heard > since)
    }

    /// A name counts once however often it is sent, so one slow name silences nobody.
    pub(super) fn timed_out(&mut self, now: Moment, pair: Pair, sent: Moment, name: u64) {
        for member in pair.members() {
            let standing = self.standing_mut(member);
            if standing.condition == Condition::Up
                && standing.last_heard <= sent
                && !standing.unanswered.contains(&name)
            {
                standing.unanswered.push(name);
                if standing.unanswered.len() == SILENT_AFTER {
                    self.flag(now, member, Condition::Silent);
                }
            }
        }
    }

    /// Further errors of the same kind do not put the reset off.
    pub(super) fn flag(&mut self, now: Moment, member: Member, condition: Condition) {
        let wait = if condition == Condition::Silent {
            Duration::ZERO
        } else {
            self.reset_period(condition)
        };
        let standing = self.standing_mut(member);
        if standing.condition != condition {
            standing.unanswered.clear();
            (standing.condition, standing.reset_at) = (condition, now + wait);
        }
    }

    fn reset_period(&self, condition: Condition) -> Duration {
        match condition {
            Condition::Unreachable => self.path_reset,
            Condition::Failing => self.server_reset,
            Condition::Up | Condition::Silent => PROBE_INTERVAL,
        }
    }

    /// Where in a group a fetch starts. A member keeps the turn for as long as it has a connection.
    pub(super) fn take_turn(
        &mut self,
        topology: &Topology,
        group: usize,
        is_connected: &dyn Fn(PathId) -> bool,
    ) -> usize {
        let paths = &topology.groups[group].paths;
        let Turn { member, has_begun } = self.turns[group];
        let is_balanced = topology.balances_servers && topology.groups[group].servers.is_empty();
        let is_over = has_begun && paths.len() > 1 && (is_balanced || !is_connected(paths[member]));
        let mut order =
            (0..paths.len()).map(|step| (member + usize::from(is_over) + step) % paths.len());
        let member = order
            .find(|&member| self.is_up(Member::Path(paths[member])))
            .unwrap_or(member);
        self.turns[group] = Turn {
            member,
            has_begun: true,
        };
        member
    }

    pub(super) fn draw(&mut self, count: usize) -> usize {
        self.rng.random_range(..count.max(1))
    }

    /// The members whose reset is due, each with the healthiest pair to probe it by. One stays
    /// flagged until it is [heard](Self::heard), so that no client pays for finding out.
    pub fn due_probes(&mut self, now: Moment, topology: &Topology) -> Vec<(Member, Pair)> {
        let mut probes = Vec::new();
        for member in topology.members() {
            let Standing {
                condition,
                reset_at,
                ..
            } = *self.standing(member);
            if condition != Condition::Up && now >= reset_at {
                self.standing_mut(member).reset_at = now + self.reset_period(condition);
                let pairs = topology
                    .pairs()
                    .filter(|pair| pair.members().any(|other| other == member));
                let best = pairs
                    .min_by_key(|pair| pair.members().filter(|&other| !self.is_up(other)).count());
                probes.extend(best.map(|pair| (member, pair)));
            }
        }
        probes
    }
}
