//! What all fetches have learned of the upstreams.

use std::{sync::Arc, time::Duration};

use resolver_common::time::Moment;

use super::{Destination, HopId, Member, Topology, balance::Share};
use crate::{config::UpstreamConfig, wire::Key};

/// Names that must go unanswered for `read-timeout`, with no reply between, before a member counts
/// as silent.
const SILENT_AFTER: usize = 3;
/// How long a client's question serves as a probe. Without a newer one the usual probe is believed
/// again, so that a name which nobody can resolve does not keep a member flagged.
const QUESTION_MEMORY: Duration = Duration::from_mins(1);
/// Queries that must be declined in a row before a probe checks whether a member declines everything.
const DECLINES_BEFORE_PROBE: u32 = 3;
/// The initial interval between probes. For a silent member it never grows.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The probe interval grows to the outage so far divided by this, which bounds how late a recovery is
/// noticed.
const BACKOFF_DIVISOR: u32 = 4;
/// How long a member is queried without EDNS before EDNS is tried again. Unbound's `infra-host-ttl`.
const NO_EDNS_MEMORY: Duration = Duration::from_mins(15);
/// For this long after a reply with EDNS, an error is blamed on the question and not on EDNS.
const EDNS_MEMORY: Duration = Duration::from_mins(1);
/// The UDP timeout before any round trip has been measured: longer than most uncached look-ups.
const INITIAL_RTO: Duration = Duration::from_millis(500);
/// A run of cache hits makes an upstream look fast, but its next miss is slow. With a lower timeout,
/// too many healthy queries would go to a second upstream.
const MIN_RTO: Duration = Duration::from_millis(100);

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

/// A query that tests whether a member is back.
#[derive(Debug)]
pub struct Probe {
    pub member: Member,
    pub destination: Destination,
    /// `None` for the zone's NS records.
    pub question: Option<Arc<Key>>,
}

/// One member's health.
#[derive(Debug, Clone, Default)]
pub struct MemberHealth {
    pub condition: Condition,
    /// Whether it has declined every query lately, a probe included. It keeps its place in the order,
    /// since it may still be the only one to know some names.
    pub is_refusing: bool,
    /// When the next probe is due, if the member needs probes.
    pub next_probe: Moment,
    troubled_since: Moment,
    declines: u32,
    last_edns_reply: Option<Moment>,
    lacks_edns_until: Moment,
    /// The smoothed round trip and its variation (RFC 6298 §2).
    pub round_trip: Option<(Duration, Duration)>,
    last_reply: Moment,
    /// Hashes of the names that have timed out since `last_reply`.
    unanswered: Vec<u64>,
    /// When the member becomes silent: the end of `read-timeout` for the last of [`SILENT_AFTER`] such
    /// names.
    silent_at: Option<Moment>,
    /// How often it has become silent since it last answered a client's question.
    silences: u32,
    /// The latest question that it was asked or passed over for since then, and when.
    question: Option<(Arc<Key>, Moment)>,
    pub(super) share: Share,
}

impl MemberHealth {
    fn needs_probes(&self) -> bool {
        self.condition != Condition::Up || self.declines >= DECLINES_BEFORE_PROBE
    }

    /// The question that it must answer to be up again, if it has replied to a probe and then fallen
    /// silent once more. A resolver whose uplink is dead does that, since it has the NS records cached.
    fn question_to_answer(&self, now: Moment) -> Option<&Arc<Key>> {
        let (question, asked) = self.question.as_ref()?;
        let is_doubted = self.condition == Condition::Silent && self.silences > 1;
        (is_doubted && now < *asked + QUESTION_MEMORY).then_some(question)
    }

    /// Makes a probe due now and restarts the back-off, for instance after the member's settings
    /// change.
    pub fn probe_soon(&mut self, now: Moment) {
        (self.next_probe, self.troubled_since) = (now, now);
    }
}

/// Which hop of a group fetches currently start with.
#[derive(Debug, Clone, Copy, Default)]
struct Rotation {
    member: usize,
    has_begun: bool,
}

#[derive(Debug)]
pub struct Health {
    hops: Vec<MemberHealth>,
    servers: Vec<MemberHealth>,
    rotations: Vec<Rotation>,
    path_reset: Duration,
    server_reset: Duration,
    read_timeout: Duration,
}

impl Health {
    pub fn new(topology: &Topology, config: &UpstreamConfig) -> Self {
        Self {
            // Clones would share one count of queries in flight.
            hops: topology
                .hops
                .iter()
                .map(|_| MemberHealth::default())
                .collect(),
            servers: topology
                .servers
                .iter()
                .map(|_| MemberHealth::default())
                .collect(),
            rotations: vec![Rotation::default(); topology.groups.len()],
            path_reset: config.path_reset,
            server_reset: config.server_reset,
            read_timeout: config.read_timeout,
        }
    }

    pub fn member_health(&self, member: Member) -> &MemberHealth {
        match member {
            Member::Hop(hop) => &self.hops[hop.0],
            Member::Server(server) => &self.servers[server.0],
        }
    }

    pub fn member_health_mut(&mut self, member: Member) -> &mut MemberHealth {
        match member {
            Member::Hop(hop) => &mut self.hops[hop.0],
            Member::Server(server) => &mut self.servers[server.0],
        }
    }

    pub(super) fn is_up(&self, member: Member) -> bool {
        self.member_health(member).condition == Condition::Up
    }

    /// How long to wait for a reply over UDP. A steady round trip has no variation, so twice the
    /// round trip is allowed in any case.
    pub fn udp_timeout(&self, hop: HopId) -> Duration {
        let measured = self.hops[hop.0]
            .round_trip
            .map(|(mean, variation)| mean + mean.max(4 * variation));
        measured
            .unwrap_or(INITIAL_RTO)
            .max(MIN_RTO)
            .min(self.read_timeout)
    }

    /// Records any response over `destination`, even an HTTP error. Only a DNS reply clears
    /// [`Condition::Failing`], and nothing here clears a member that has a question to answer.
    pub fn note_reply(
        &mut self,
        now: Moment,
        destination: Destination,
        round_trip: Duration,
        is_dns: bool,
    ) {
        for member in destination.members() {
            let member_health = self.member_health_mut(member);
            member_health.last_reply = now;
            member_health.unanswered.clear();
            member_health.silent_at = None;
            if (is_dns || member_health.condition != Condition::Failing)
                && member_health.question_to_answer(now).is_none()
            {
                member_health.condition = Condition::Up;
            }
            member_health.round_trip = Some(member_health.round_trip.map_or(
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

    pub fn has_replied(&self, destination: Destination, since: Moment) -> bool {
        destination
            .members()
            .all(|member| self.member_health(member).last_reply > since)
    }

    /// Records a positive or negative answer over `destination`.
    pub(super) fn answered(&mut self, now: Moment, destination: Destination, has_edns: bool) {
        let member_health = self.member_health_mut(destination.responder());
        (member_health.declines, member_health.is_refusing) = (0, false);
        if has_edns {
            (
                member_health.last_edns_reply,
                member_health.lacks_edns_until,
            ) = (Some(now), Moment::BOOT);
        }
    }

    /// Records an answer to a client's question, whether a fetch or a probe asked it.
    pub(super) fn resolved_a_question(&mut self, destination: Destination) {
        for member in destination.members() {
            let member_health = self.member_health_mut(member);
            (member_health.silences, member_health.question) = (0, None);
        }
    }

    /// Keeps a question that is sent over `destination`, as a probe for the members that have been silent.
    /// A backup is probed only with what it was asked, since it may not be meant to see the rest.
    pub fn note_question(
        &mut self,
        now: Moment,
        topology: &Topology,
        destination: Destination,
        question: &Arc<Key>,
    ) {
        for member in topology.members() {
            let member_health = self.member_health_mut(member);
            if member_health.silences > 0
                && (!topology.is_backup_member(member)
                    || destination.members().any(|asked| asked == member))
            {
                member_health.question = Some((question.clone(), now));
            }
        }
    }

    pub(super) fn declined(&mut self, now: Moment, destination: Destination) {
        let member_health = self.member_health_mut(destination.responder());
        member_health.declines = member_health.declines.saturating_add(1);
        if member_health.declines == DECLINES_BEFORE_PROBE {
            member_health.probe_soon(now);
        }
    }

    pub fn probe_declined(&mut self, destination: Destination) {
        let member_health = self.member_health_mut(destination.responder());
        member_health.is_refusing = member_health.declines >= DECLINES_BEFORE_PROBE;
    }

    pub(super) fn speaks_edns(&self, now: Moment, destination: Destination) -> bool {
        let last = self.member_health(destination.responder()).last_edns_reply;
        last.is_some_and(|last| now < last + EDNS_MEMORY)
    }

    pub(super) fn has_ever_spoken_edns(&self, destination: Destination) -> bool {
        self.member_health(destination.responder())
            .last_edns_reply
            .is_some()
    }

    pub(super) fn lacks_edns(&self, now: Moment, destination: Destination) -> bool {
        now < self.member_health(destination.responder()).lacks_edns_until
    }

    /// A query got its answer only once it was sent without EDNS.
    pub(super) fn answered_only_without_edns(&mut self, now: Moment, destination: Destination) {
        if !self.speaks_edns(now, destination) {
            self.member_health_mut(destination.responder())
                .lacks_edns_until = now + NO_EDNS_MEMORY;
        }
    }

    /// Records a timeout. A name counts once however often it is sent, so one slow name cannot mark a
    /// member silent. Nor can many slow names that are answered within `read-timeout`.
    pub(super) fn timed_out(
        &mut self,
        now: Moment,
        destination: Destination,
        sent: Moment,
        name: u64,
    ) {
        let due = sent + self.read_timeout;
        for member in destination.members() {
            let member_health = self.member_health_mut(member);
            if member_health.condition == Condition::Up
                && member_health.last_reply <= sent
                && member_health.silent_at.is_none()
                && !member_health.unanswered.contains(&name)
            {
                member_health.unanswered.push(name);
                member_health.silent_at =
                    (member_health.unanswered.len() == SILENT_AFTER).then_some(due);
            }
        }
        self.flag_silent(now);
    }

    /// Marks as silent each member whose `silent_at` has passed.
    pub(super) fn flag_silent(&mut self, now: Moment) {
        for member_health in self.hops.iter_mut().chain(&mut self.servers) {
            if member_health.silent_at.take_if(|at| *at <= now).is_some() {
                member_health.unanswered.clear();
                member_health.condition = Condition::Silent;
                member_health.silences = member_health.silences.saturating_add(1);
                member_health.probe_soon(now);
            }
        }
    }

    /// Flags a member as down after a hard error. Further errors do not postpone the next probe.
    pub(super) fn flag(&mut self, now: Moment, member: Member, condition: Condition) {
        let first_pause = PROBE_INTERVAL.min(self.longest_pause(condition));
        let member_health = self.member_health_mut(member);
        if member_health.condition == Condition::Up {
            (member_health.troubled_since, member_health.next_probe) = (now, now + first_pause);
        }
        member_health.unanswered.clear();
        (member_health.condition, member_health.silent_at) = (condition, None);
    }

    /// For a failing server that a fetch is about to try again. Its first probe waits until those tries are
    /// over, or it could take the one request that a rate limit allows.
    pub(super) fn postpone_first_probe(&mut self, member: Member) {
        let pause = (2 * PROBE_INTERVAL).min(self.server_reset);
        let member_health = self.member_health_mut(member);
        if member_health.condition == Condition::Failing {
            let earliest = member_health.troubled_since + pause;
            member_health.next_probe = member_health.next_probe.max(earliest);
        }
    }

    fn longest_pause(&self, condition: Condition) -> Duration {
        match condition {
            Condition::Unreachable => self.path_reset,
            Condition::Failing | Condition::Up => self.server_reset,
            Condition::Silent => PROBE_INTERVAL,
        }
    }

    /// Whether any destination that includes `member` has a hop that is up.
    pub fn is_reachable(&self, topology: &Topology, member: Member) -> bool {
        let mut destinations = topology
            .destinations()
            .filter(|destination| destination.members().any(|other| other == member));
        destinations.any(|destination| self.is_up(Member::Hop(destination.hop)))
    }

    /// The index of the hop in `group` at which a fetch starts. Hops rotate, but unless servers are
    /// load-balanced the current one is kept while it has a connection.
    pub(super) fn starting_hop(
        &mut self,
        topology: &Topology,
        group: usize,
        is_connected: &dyn Fn(HopId) -> bool,
    ) -> usize {
        let hops = &topology.groups[group].hops;
        if topology.balances_servers && topology.groups[group].servers.is_empty() {
            return self
                .balance(topology, hops.iter().copied().map(Member::Hop))
                .unwrap_or(0);
        }
        let Rotation { member, has_begun } = self.rotations[group];
        let is_over = has_begun && hops.len() > 1 && !is_connected(hops[member]);
        let mut order =
            (0..hops.len()).map(|step| (member + usize::from(is_over) + step) % hops.len());
        let member = order
            .find(|&member| self.is_up(Member::Hop(hops[member])))
            .unwrap_or(member);
        self.rotations[group] = Rotation {
            member,
            has_begun: true,
        };
        member
    }

    /// The members whose probe is due, each with the healthiest destination to probe it over. A member stays
    /// flagged until it [replies](Self::note_reply), so that client queries are not delayed to test it.
    pub fn due_probes(&mut self, now: Moment, topology: &Topology) -> Vec<Probe> {
        self.flag_silent(now);
        let mut probes = Vec::new();
        for member in topology.members() {
            let member_health = self.member_health(member);
            if member_health.needs_probes() && now >= member_health.next_probe {
                let pause = (now.since(member_health.troubled_since) / BACKOFF_DIVISOR)
                    .max(PROBE_INTERVAL)
                    .min(self.longest_pause(member_health.condition));
                let question = member_health.question_to_answer(now).cloned();
                self.member_health_mut(member).next_probe = now + pause;
                let destinations = topology
                    .destinations()
                    .filter(|destination| destination.members().any(|other| other == member));
                let best = destinations.min_by_key(|destination| {
                    destination
                        .members()
                        .filter(|&other| !self.is_up(other))
                        .count()
                });
                probes.extend(best.map(|destination| Probe {
                    member,
                    destination,
                    question,
                }));
            }
        }
        probes
    }
}
