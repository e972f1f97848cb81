//! The order in which one fetch tries the upstreams.
//!
//! It always terminates: every step advances in a finite order, and no destination is sent more than three
//! queries over one transport.

use std::{collections::VecDeque, time::Duration};

use resolver_common::time::Moment;
use smallvec::SmallVec;

use super::{
    Attempt, Condition, Destination, ErrorClass, Health, HopId, Member, Mode, ServerId, Topology,
};

/// Stored inline, so that a fetch answered by its first upstream does not allocate.
type Few<T> = SmallVec<[T; 2]>;

/// RFC 9520 §3.1.
const MAX_SENDS: usize = 3;
/// The least time before a query is sent to the same address again, doubling each time. That helps
/// only with a lost packet, and an upstream that is merely slow does not need the load.
const FIRST_RETRANSMIT: Duration = Duration::from_millis(500);
/// The pauses before the second and the third try after a transient error. The first is too short for
/// a client to mind, and the second outlasts a limit on requests a second.
const RETRY_PAUSES: [Duration; MAX_SENDS - 1] =
    [Duration::from_millis(100), Duration::from_secs(1)];

/// A position among the hops and servers of one group.
#[derive(Debug)]
struct GroupCursor {
    group: usize,
    hops: Few<HopId>,
    /// A single `None` if the hops are not proxies.
    servers: Few<Option<ServerId>>,
    hop: usize,
    server: usize,
    /// Set once server errors have cycled through all servers. The hops are then not cycled through
    /// again.
    has_wrapped: bool,
}

impl GroupCursor {
    fn new(group: usize, hops: Few<HopId>, servers: Few<Option<ServerId>>) -> Self {
        Self {
            group,
            hops,
            servers,
            hop: 0,
            server: 0,
            has_wrapped: false,
        }
    }
}

pub struct AttemptOrder<'a> {
    topology: &'a Topology,
    is_connected: &'a (dyn Fn(HopId) -> bool + Sync),
    /// A hash of the name that is fetched.
    name: u64,
    cursor: Option<GroupCursor>,
    next_group: usize,
    /// The flagged hops of each group, which are tried after all healthy ones.
    deferred: VecDeque<(usize, Few<HopId>)>,
    /// Group cursors for the failing servers behind proxies, which are tried after `deferred`.
    failing: VecDeque<GroupCursor>,
    /// The hops taken from `deferred` so far.
    was_flagged: Few<HopId>,
    /// Attempts over UDP that timed out.
    retransmits: VecDeque<Attempt>,
    /// Attempts that met a transient error, each with the earliest time to repeat it.
    second_tries: Vec<Attempt>,
    /// Whether the last step found nothing left to try.
    is_exhausted: bool,
    sent: Few<Attempt>,
    /// Pairs that have replied or failed, and are not sent the same query again.
    finished: Vec<Destination>,
    declined: Vec<Destination>,
    /// Set when a primary server has declined or is over its quota. Neither means that it is down, so
    /// backups are then skipped.
    skips_backups: bool,
    step: u32,
}

impl<'a> AttemptOrder<'a> {
    pub fn new(
        topology: &'a Topology,
        is_connected: &'a (dyn Fn(HopId) -> bool + Sync),
        name: u64,
    ) -> Self {
        Self {
            topology,
            is_connected,
            name,
            cursor: None,
            next_group: 0,
            deferred: VecDeque::new(),
            failing: VecDeque::new(),
            was_flagged: Few::new(),
            retransmits: VecDeque::new(),
            second_tries: Vec::new(),
            is_exhausted: false,
            sent: Few::new(),
            finished: Vec::new(),
            declined: Vec::new(),
            skips_backups: false,
            step: 0,
        }
    }

    pub fn start(&mut self, now: Moment, health: &mut Health) -> Option<Attempt> {
        health.flag_silent(now);
        self.next_cursor(health, None);
        self.pick(now, health)
    }

    pub fn topology(&self) -> &'a Topology {
        self.topology
    }

    /// Skips an attempt that is [ruled out](Self::rules_out), and returns the next.
    pub fn pass_over(
        &mut self,
        now: Moment,
        health: &mut Health,
        attempt: &Attempt,
    ) -> Option<Attempt> {
        self.waits_for(attempt).then_some(())?;
        self.advance(health, ErrorClass::Skipped);
        self.pick(now, health)
    }

    /// Whether a planned attempt on `destination` is no longer wanted.
    pub fn rules_out(&self, destination: Destination) -> bool {
        !self.is_open(destination) || self.skips_backups && self.topology.is_backup(destination)
    }

    /// Once a healthy server has declined, a flagged one gets a single try: waiting on for it would
    /// only delay SERVFAIL.
    pub fn is_last_resort(&self, destination: Destination) -> bool {
        let was_flagged = |destination: &Destination| self.was_flagged.contains(&destination.hop);
        was_flagged(&destination) && !self.declined.iter().all(was_flagged)
    }

    /// Marks a destination as having answered, so that it is not asked again.
    pub fn finish(&mut self, destination: Destination) {
        self.finished.push(destination);
        self.forget_second_try(destination);
    }

    /// For an attempt that met a transient error, before that is [reported](Self::report). It is repeated
    /// once every other destination has had its turn.
    pub fn try_again_later(&mut self, now: Moment, attempt: Attempt) {
        self.forget_second_try(attempt.destination);
        let sends = self.sends(attempt.destination, attempt.mode);
        let pause = RETRY_PAUSES.get(sends - 1);
        self.second_tries.extend(pause.map(|&pause| Attempt {
            at: now + pause,
            ..attempt
        }));
    }

    pub fn forget_second_try(&mut self, destination: Destination) {
        self.second_tries
            .retain(|other| other.destination != destination);
    }

    /// A retransmission that is due before `until`, for a fetch that must wait until then anyway. It
    /// does not advance the attempt order.
    pub fn early_retransmit(
        &mut self,
        now: Moment,
        until: Moment,
        is_wanted: impl Fn(Destination) -> bool,
    ) -> Option<Attempt> {
        let (place, again) = self
            .retransmits
            .iter()
            .enumerate()
            .find_map(|(place, last)| {
                let again = self.retransmit(now, *last)?;
                (again.at < until && is_wanted(again.destination)).then_some((place, again))
            })?;
        self.retransmits.remove(place);
        Some(self.issue(again))
    }

    fn retransmit(&self, now: Moment, last: Attempt) -> Option<Attempt> {
        let sends = self.sends(last.destination, Mode::Plain);
        let is_wanted = sends < MAX_SENDS
            && self.is_open(last.destination)
            && !self.is_last_resort(last.destination);
        is_wanted.then(|| Attempt {
            at: now.max(last.at + FIRST_RETRANSMIT * (1 << (sends - 1))),
            ..last
        })
    }

    /// Whether `attempt` is the last UDP send allowed to its destination.
    pub fn is_last_datagram(&self, attempt: &Attempt) -> bool {
        self.topology.is_udp(attempt.destination)
            && attempt.mode != Mode::Tcp
            && self.sends(attempt.destination, Mode::Plain) == MAX_SENDS
    }

    /// Whether `attempt` belongs to the current step. Earlier attempts stay open only for a late reply.
    pub fn waits_for(&self, attempt: &Attempt) -> bool {
        attempt.step == self.step
    }

    /// Whether a reply over `destination` is still of use.
    pub fn is_open(&self, destination: Destination) -> bool {
        !self.finished.contains(&destination)
    }

    /// Records the error or timeout of an attempt, and returns the attempt to make next, if any.
    pub fn report(
        &mut self,
        now: Moment,
        health: &mut Health,
        attempt: Attempt,
        class: ErrorClass,
    ) -> Option<Attempt> {
        let destination = attempt.destination;
        let is_udp = self.topology.is_udp(destination) && attempt.mode != Mode::Tcp;
        if let Some(again) = self.retry(now, attempt, class, is_udp) {
            self.retransmits
                .retain(|other| other.destination != destination);
            // The retry replaces any retransmission to this destination, so it takes over the current step
            // from one.
            let is_current = self
                .sent
                .iter()
                .any(|other| other.destination == destination && self.waits_for(other));
            return Some(self.issue(Attempt {
                step: if is_current { self.step } else { attempt.step },
                ..again
            }));
        }
        // A failed TCP fallback does not make an upstream unreachable, since it answers over UDP.
        let class = if attempt.mode == Mode::Tcp && class == ErrorClass::Connect {
            ErrorClass::Other
        } else {
            class
        };
        match class {
            ErrorClass::Connect => {
                health.flag(now, Member::Hop(destination.hop), Condition::Unreachable)
            }
            ErrorClass::Server => health.flag(now, destination.responder(), Condition::Failing),
            ErrorClass::Timeout => health.timed_out(now, destination, attempt.at, self.name),
            ErrorClass::Declined => self.decline(destination),
            ErrorClass::Skipped if health.is_up(Member::Hop(destination.hop)) => {
                self.skips_backups |= !self.topology.is_backup(destination);
            }
            _ => {}
        }
        if class != ErrorClass::Timeout {
            self.finished.push(destination);
        } else if is_udp {
            self.retransmits.push_back(attempt);
        }
        // A hard error on an earlier attempt also fails its retransmission.
        let ends_current = |other: &Attempt| {
            other.destination == destination
                && class != ErrorClass::Timeout
                && self.waits_for(other)
        };
        // An error that comes after its attempt's timeout may give an exhausted order one more to make.
        let revives = self.is_exhausted && !self.second_tries.is_empty();
        if !self.waits_for(&attempt) && !self.sent.iter().any(ends_current) && !revives {
            return None;
        }
        self.advance(health, class);
        self.pick(now, health)
    }

    /// A retry of the same destination with different options: over TCP, without EDNS, or past an HTTP cache.
    fn retry(
        &self,
        now: Moment,
        attempt: Attempt,
        class: ErrorClass,
        is_udp: bool,
    ) -> Option<Attempt> {
        let again = Attempt { at: now, ..attempt };
        let again = match (class, attempt.mode) {
            (ErrorClass::TooOld(max_age), Mode::Plain) => Attempt {
                mode: Mode::MaxAge(max_age),
                ..again
            },
            (ErrorClass::Protocol, Mode::MaxAge(_)) => Attempt {
                mode: Mode::NoCache,
                ..again
            },
            (ErrorClass::Protocol | ErrorClass::Truncated, _) if is_udp => Attempt {
                mode: Mode::Tcp,
                ..again
            },
            (ErrorClass::NoEdns, _) if attempt.edns => Attempt {
                edns: false,
                ..again
            },
            _ => return None,
        };
        (self.sends(again.destination, again.mode) < MAX_SENDS).then_some(again)
    }

    fn sends(&self, destination: Destination, mode: Mode) -> usize {
        let same_transport = |other: &&Attempt| (other.mode == Mode::Tcp) == (mode == Mode::Tcp);
        self.sent
            .iter()
            .filter(|other| other.destination == destination)
            .filter(same_transport)
            .count()
    }

    fn issue(&mut self, attempt: Attempt) -> Attempt {
        self.forget_second_try(attempt.destination);
        self.sent.push(attempt);
        attempt
    }

    fn decline(&mut self, destination: Destination) {
        self.declined.push(destination);
        self.skips_backups |= !self.topology.is_backup(destination);
    }

    /// Whether this destination's server has declined. A server that declined through one proxy would also
    /// decline through any other hop, direct ones included.
    fn has_declined(&self, destination: Destination) -> bool {
        let is_same = |other: &Destination| {
            other.server.is_some()
                && self.topology.server(*other) == self.topology.server(destination)
        };
        self.declined
            .iter()
            .any(|other| *other == destination || is_same(other))
    }

    /// The next destination in the order or, once all have been tried, a repeat.
    fn pick(&mut self, now: Moment, health: &mut Health) -> Option<Attempt> {
        self.step += 1;
        self.is_exhausted = false;
        while let Some(cursor) = &self.cursor {
            let destination = Destination {
                hop: cursor.hops[cursor.hop],
                server: cursor.servers[cursor.server],
            };
            if self.skips_backups && self.topology.groups[cursor.group].is_backup {
                self.next_cursor(health, None);
            } else if self.has_declined(destination) {
                self.advance(health, ErrorClass::Declined);
            } else if self.sends(destination, Mode::Plain) == MAX_SENDS {
                self.advance(health, ErrorClass::Skipped);
            } else {
                self.finished.retain(|&other| other != destination);
                return Some(self.issue(Attempt {
                    destination,
                    mode: Mode::Plain,
                    edns: true,
                    at: now,
                    step: self.step,
                    is_zone_probe: false,
                }));
            }
        }
        let again = self.next_repeat(now, health);
        self.is_exhausted = again.is_none();
        Some(self.issue(Attempt {
            step: self.step,
            ..again?
        }))
    }

    /// The next retransmission or second try, whichever is due first.
    fn next_repeat(&mut self, now: Moment, health: &mut Health) -> Option<Attempt> {
        let retransmit = (self.retransmits.iter().enumerate())
            .find_map(|(place, last)| Some((place, self.retransmit(now, *last)?)));
        let second_try = (self.second_tries.iter().copied())
            .filter(|again| {
                !self.is_last_resort(again.destination) && !self.has_declined(again.destination)
            })
            .min_by_key(|again| again.at);
        if let Some((place, again)) = retransmit
            && second_try.is_none_or(|other| again.at <= other.at)
        {
            self.retransmits.drain(..=place);
            return Some(again);
        }
        let again = second_try?;
        health.postpone_first_probe(again.destination.responder());
        self.finished.retain(|&other| other != again.destination);
        self.retransmits
            .retain(|other| other.destination != again.destination);
        Some(Attempt {
            at: again.at.max(now),
            ..again
        })
    }

    fn advance(&mut self, health: &mut Health, class: ErrorClass) {
        let Some(cursor) = &mut self.cursor else {
            return;
        };
        let server = cursor.servers[cursor.server];
        let is_last_server = cursor.server + 1 == cursor.servers.len();
        match class {
            ErrorClass::Server | ErrorClass::Declined if !is_last_server => {
                return cursor.server += 1;
            }
            ErrorClass::Server if server.is_some() => {
                let all = &self.topology.groups[cursor.group].servers;
                for &server in all {
                    let member_health = health.member_health_mut(Member::Server(server));
                    if member_health.condition == Condition::Failing {
                        member_health.condition = Condition::Up;
                    }
                }
                cursor.servers = all.iter().copied().map(Some).collect();
                (cursor.hop, cursor.server, cursor.has_wrapped) = (cursor.hop + 1, 0, true);
            }
            ErrorClass::Connect => drop(cursor.hops.remove(cursor.hop)),
            _ => cursor.hop += 1,
        }
        if cursor.hop < cursor.hops.len() {
            return;
        }
        if cursor.hops.is_empty() {
            self.next_cursor(health, server);
        } else if cursor.has_wrapped || is_last_server {
            self.next_cursor(health, None);
        } else {
            (cursor.hop, cursor.server) = (0, cursor.server + 1);
        }
    }

    /// Moves to the next group, starting at `server` if the group has it.
    fn next_cursor(&mut self, health: &mut Health, server: Option<ServerId>) {
        self.cursor = self.next_hops(health).map(|(group, hops)| {
            let all = &self.topology.groups[group].servers;
            let having = |condition| {
                all.iter()
                    .filter(|&&server| {
                        health.member_health(Member::Server(server)).condition == condition
                    })
                    .map(|&server| Some(server))
                    .collect::<Few<_>>()
            };
            let (mut servers, silent) = (having(Condition::Up), having(Condition::Silent));
            let failing = having(Condition::Failing);
            let first = servers.iter().position(|&other| other == server);
            let balanced = || {
                let members = servers.iter().flatten().copied().map(Member::Server);
                self.topology
                    .balances_servers
                    .then(|| health.balance(self.topology, members))?
            };
            let first = first.or_else(balanced).unwrap_or(0);
            servers.rotate_left(first);
            servers.extend(silent);
            if !servers.is_empty() && !failing.is_empty() {
                self.failing
                    .push_back(GroupCursor::new(group, hops.clone(), failing));
            }
            if servers.is_empty() {
                servers.extend(
                    all.iter()
                        .copied()
                        .map(Some)
                        .chain(all.is_empty().then_some(None)),
                );
            }
            GroupCursor::new(group, hops, servers)
        });
        if self.cursor.is_none() {
            self.cursor = self.failing.pop_front();
        }
    }

    fn next_hops(&mut self, health: &mut Health) -> Option<(usize, Few<HopId>)> {
        while let Some(group) = self.topology.groups.get(self.next_group) {
            let number = self.next_group;
            self.next_group += 1;
            let (before, from) =
                group
                    .hops
                    .split_at(health.starting_hop(self.topology, number, self.is_connected));
            let (up, flagged): (Few<_>, Few<_>) = from
                .iter()
                .chain(before)
                .copied()
                .partition(|&hop| health.is_up(Member::Hop(hop)));
            if !flagged.is_empty() {
                self.deferred.push_back((number, flagged));
            }
            if !up.is_empty() {
                return Some((number, up));
            }
        }
        let (number, hops) = self.deferred.pop_front()?;
        self.was_flagged.extend_from_slice(&hops);
        Some((number, hops))
    }
}
