//! One zone's upstreams at their current addresses: their order, health, connections and counters.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::Mutex;
use resolver_common::time::Moment;
use tracing::{info, warn};

use super::transport::{Dialer, Transport, Trust};
use crate::{
    clock,
    config::{Server, UpstreamConfig},
    logging::Throttle,
    policy::{
        Quota,
        failover::{Condition, Destination, ErrorClass, Health, Hop, HopId, Member, Topology},
    },
    report::{Counts, Histogram, UpstreamRole, UpstreamState, UpstreamStats},
    wire::DomainName,
};

/// The labels of [`error_class`].
const ERROR_CLASSES: [&str; 6] = [
    "too_old", "server", "connect", "protocol", "other", "declined",
];

fn error_class(class: ErrorClass) -> Option<usize> {
    Some(match class {
        ErrorClass::TooOld(_) => 0,
        ErrorClass::Server => 1,
        ErrorClass::Connect => 2,
        ErrorClass::Protocol => 3,
        ErrorClass::Timeout | ErrorClass::Other => 4,
        ErrorClass::Declined => 5,
        ErrorClass::Truncated | ErrorClass::NoEdns | ErrorClass::Skipped => return None,
    })
}

/// The counters and quota of a hop or server. They are kept when the upstream set is rebuilt.
#[derive(Debug)]
pub struct UpstreamCounters {
    pub quota: Quota,
    attempts: u64,
    errors: [u64; ERROR_CLASSES.len()],
    timeouts: u64,
    last_error: Option<Arc<str>>,
    latency: Histogram,
    log: Throttle,
    /// Whether the member was last logged as down.
    is_reported: bool,
}

pub struct UpstreamSet {
    pub config: UpstreamConfig,
    pub topology: Topology,
    pub trust: Option<Trust>,
    /// Lock order: this comes before any member's counters.
    pub health: Mutex<Health>,
    /// Whether `fetches-per-server` is set.
    pub has_quota: bool,
    all_counters: HashMap<Member, Arc<Mutex<UpstreamCounters>>>,
    transports: HashMap<Destination, Arc<Transport>>,
}

impl UpstreamSet {
    /// Members that are also in `previous` keep their health and counters. They keep their connections
    /// too, unless the trusted certificates, the timeouts or `trusted-link` have changed.
    pub fn new(
        config: &UpstreamConfig,
        topology: Topology,
        trust: Option<&Trust>,
        quota: u32,
        previous: Option<&Self>,
    ) -> Result<Self> {
        let mut health = Health::new(&topology, config);
        let reusable = previous.filter(|set| {
            let settings = |config: &UpstreamConfig| {
                (
                    config.connect_timeout,
                    config.read_timeout,
                    config.trusted_link,
                )
            };
            set.trust.as_ref() == trust && settings(&set.config) == settings(config)
        });
        let mut all_counters = HashMap::new();
        for member in topology.members() {
            let label = topology.label(member);
            let earlier = previous.and_then(|set| {
                Some((
                    set,
                    set.topology
                        .members()
                        .find(|&other| set.topology.label(other) == label)?,
                ))
            });
            let counters = match earlier {
                Some((set, earlier)) => {
                    *health.member_health_mut(member) =
                        set.health.lock().member_health(earlier).clone();
                    if reusable.is_none() || set.topology.owner(earlier) != topology.owner(member) {
                        health.member_health_mut(member).probe_soon(clock::now());
                    }
                    set.all_counters[&earlier].clone()
                }
                None => Arc::new(Mutex::new(UpstreamCounters {
                    quota: Quota::new(quota),
                    attempts: 0,
                    errors: Default::default(),
                    timeouts: 0,
                    last_error: None,
                    latency: Histogram::default(),
                    log: Throttle::default(),
                    is_reported: false,
                })),
            };
            counters.lock().quota.set_ceiling(quota);
            all_counters.insert(member, counters);
        }
        let transport = |destination: Destination| {
            let (hop, server) = (
                &topology.hops[destination.hop.0],
                topology.server(destination),
            );
            if let Some(kept) = reusable.and_then(|set| set.transport_to(hop, server)) {
                return Ok((destination, kept.clone()));
            }
            let dialer = Dialer::new(hop, server, trust, config.connect_timeout)?;
            Ok((
                destination,
                Arc::new(Transport::new(hop, server, dialer, config)),
            ))
        };
        let transports = topology
            .destinations()
            .map(transport)
            .collect::<Result<_>>()?;
        Ok(Self {
            config: config.clone(),
            topology,
            trust: trust.cloned(),
            health: Mutex::new(health),
            has_quota: quota != 0,
            all_counters,
            transports,
        })
    }

    fn transport_to(&self, hop: &Hop, server: &Server) -> Option<&Arc<Transport>> {
        let mut all = self.transports.iter();
        all.find_map(|(&destination, transport)| {
            let ours = &self.topology.hops[destination.hop.0];
            let is_same = (ours.address, ours.is_proxy, &ours.owner.credentials)
                == (hop.address, hop.is_proxy, &hop.owner.credentials);
            (is_same && self.topology.server(destination) == server).then_some(transport)
        })
    }

    pub fn close_idle_connections(&self, now: Moment, idle: Duration) {
        self.transports
            .values()
            .for_each(|transport| transport.close_idle(now, idle));
    }

    pub fn transport(&self, destination: Destination) -> &Transport {
        &self.transports[&destination]
    }

    pub fn counters(&self, member: Member) -> &Arc<Mutex<UpstreamCounters>> {
        &self.all_counters[&member]
    }

    pub fn has_connection(&self, hop: HopId) -> bool {
        self.transports
            .iter()
            .any(|(destination, transport)| destination.hop == hop && transport.has_connection())
    }

    pub fn count_attempt(&self, destination: Destination) {
        destination
            .members()
            .for_each(|member| self.counters(member).lock().attempts += 1);
    }

    pub fn count_reply(&self, destination: Destination, latency: Duration) {
        for member in destination.members() {
            let mut counters = self.counters(member).lock();
            counters.latency.record(latency);
            if std::mem::take(&mut counters.is_reported) {
                info!("upstream {} answers again", self.topology.label(member));
            }
        }
    }

    /// Counts an error, and logs it if it flags a member as down.
    pub fn count_error(
        &self,
        now: Moment,
        destination: Destination,
        class: ErrorClass,
        cause: &Arc<str>,
    ) {
        let Some(index) = error_class(class) else {
            return;
        };
        let flagged = match class {
            ErrorClass::Connect => Some(Member::Hop(destination.hop)),
            ErrorClass::Server => Some(destination.responder()),
            _ => None,
        };
        for member in destination
            .members()
            .filter(|&member| flagged.is_none_or(|flagged| flagged == member))
        {
            let mut counters = self.counters(member).lock();
            counters.errors[index] += 1;
            counters.timeouts += u64::from(class == ErrorClass::Timeout);
            counters.last_error = Some(cause.clone());
        }
        if let Some(member) = flagged {
            self.report_down(now, member, cause);
        }
    }

    pub fn report_down(&self, now: Moment, member: Member, cause: &str) {
        let mut counters = self.counters(member).lock();
        if !counters.is_reported && counters.log.admit(now).is_some() {
            counters.is_reported = true;
            warn!(
                "upstream {}: {}",
                self.topology.label(member),
                cause.escape_debug()
            );
        }
    }

    pub fn stats(&self, now: Moment, zone: &DomainName) -> impl Iterator<Item = UpstreamStats> {
        self.topology.members().map(move |member| {
            let health = self.health.lock();
            let (member_health, is_reachable) = (
                health.member_health(member).clone(),
                health.is_reachable(&self.topology, member),
            );
            drop(health);
            let counters = self.counters(member).lock();
            let is_proxy = matches!(member, Member::Hop(hop) if self.topology.hops[hop.0].is_proxy);
            UpstreamStats {
                server: self.topology.label(member),
                zone: zone.to_string(),
                role: UpstreamRole::of(is_proxy, self.topology.is_backup_member(member)),
                state: match member_health.condition {
                    // A server whose every proxy is flagged.
                    Condition::Up if !is_reachable => UpstreamState::Unreachable,
                    Condition::Up if member_health.is_refusing => UpstreamState::Failing,
                    Condition::Up => UpstreamState::Up,
                    Condition::Unreachable => UpstreamState::Unreachable,
                    Condition::Failing => UpstreamState::Failing,
                    Condition::Silent => UpstreamState::Silent,
                },
                round_trip_seconds: member_health.round_trip.map(|(mean, _)| mean.as_secs_f64()),
                reset_in_seconds: (member_health.condition != Condition::Up
                    || member_health.is_refusing)
                    .then(|| member_health.next_probe.since(now).as_secs_f64()),
                attempts: counters.attempts,
                errors: Counts::from_iter(ERROR_CLASSES.into_iter().zip(counters.errors)),
                timeouts: counters.timeouts,
                last_error: counters.last_error.as_deref().map(str::to_owned),
                latency: counters.latency.clone(),
                quota: counters.quota.limit().into(),
            }
        })
    }
}
