//! The settings that policy follows, in the form it uses them.

use std::{net::IpAddr, sync::Arc, time::Duration};

use ipnet::IpNet;
use resolver_common::{clients::Rights, counters::RateLimit, rate::RateRule};

use super::{Access, ByZone, TooManyPrefixes};
use crate::{
    config::{Config, LimitsConfig, Prediction, RateConfig},
    wire::TtlCaps,
};

/// How often the kernel's hit marks are collected. Clearing a mark makes the entry's next hits write to
/// it again, so this should be no more often than the demand estimate needs.
const HIT_COLLECTION_PERIOD: Duration = Duration::from_secs(4);

#[derive(Debug, Clone)]
pub struct Rules {
    pub clients: ClientRules,
    pub cache: CacheRules,
    pub limits: LimitsConfig,
    pub prefetch: bool,
    pub prediction: Option<Prediction>,
    /// The longest that a fetch lasts.
    pub fetch_timeouts: ByZone<Duration>,
}

/// The rules that the XDP program follows too.
#[derive(Debug, Clone)]
pub struct ClientRules {
    pub access: Access,
    /// Whether any sender has [`Rights::PROXY`].
    pub has_proxies: bool,
    /// Indexed by [`RateLimit`].
    pub rates: [RateRule; RateLimit::ALL.len()],
    /// Whether the XDP program reports hits for prediction.
    pub predicts: bool,
    pub rotates: bool,
    /// For NSID.
    pub identity: Option<Arc<[u8]>>,
}

#[derive(Debug, Clone, Copy)]
pub struct CacheRules {
    pub capacity_bytes: u64,
    pub ttl_caps: TtlCaps,
    pub servfail_ttl: u32,
    /// For how long past its expiry data may still be served. Zero is never.
    pub stale_window: Duration,
    /// The time in which all of the kernel's marks are collected once.
    pub hit_collection_period: Duration,
}

impl Rules {
    /// For no host in particular, so that `on-link` admits nobody.
    pub fn new(config: &Config) -> Result<Self, TooManyPrefixes> {
        Self::on_host(config, &[])
    }

    /// `subnets` are those of the listen addresses.
    pub fn on_host(config: &Config, subnets: &[IpNet]) -> Result<Self, TooManyPrefixes> {
        let seconds = |span: Duration| span.as_secs().try_into().unwrap_or(u32::MAX);
        Ok(Self {
            clients: ClientRules::new(config, subnets)?,
            cache: CacheRules {
                capacity_bytes: config.cache.size.bytes(),
                ttl_caps: TtlCaps {
                    least: seconds(config.cache.min_ttl),
                    positive: seconds(config.cache.max_ttl),
                    negative: seconds(config.cache.max_negative_ttl),
                },
                servfail_ttl: seconds(config.cache.servfail_ttl),
                stale_window: config.cache.serve_stale.unwrap_or_default(),
                // The kernel reports an entry once between two collections, and prediction needs a
                // report in each window.
                hit_collection_period: config
                    .cache
                    .prediction
                    .map_or(HIT_COLLECTION_PERIOD, |rules| {
                        HIT_COLLECTION_PERIOD.min(rules.window / 4)
                    }),
            },
            limits: config.limits.clone(),
            prefetch: config.cache.prefetch,
            prediction: config.cache.prediction,
            fetch_timeouts: ByZone::new(config, |_, upstream| Ok(upstream.total_timeout))?,
        })
    }
}

impl ClientRules {
    /// Whether `sender` is in `proxy-protocol.from`.
    pub fn is_proxy(&self, sender: IpAddr) -> bool {
        self.has_proxies && self.access.rights(sender).has(Rights::PROXY)
    }

    fn new(config: &Config, subnets: &[IpNet]) -> Result<Self, TooManyPrefixes> {
        let (queries, misses) = (&config.rate_limit.queries, &config.rate_limit.misses);
        let lists = [
            (&config.access.prefixes(subnets), Rights::QUERY),
            (&config.proxy_protocol.from, Rights::PROXY),
            (&queries.exempt, Rights::exempt_from(RateLimit::Queries)),
            (&misses.exempt, Rights::exempt_from(RateLimit::Misses)),
        ];
        let grants = lists
            .into_iter()
            .flat_map(|(list, rights)| list.iter().map(move |&prefix| (prefix, rights)));
        Ok(Self {
            access: Access::new(grants)?,
            has_proxies: !config.proxy_protocol.from.is_empty(),
            rates: [queries, misses].map(rate_rule),
            rotates: config.cache.rotate,
            identity: config
                .local
                .identity
                .as_ref()
                .map(|identity| identity.as_bytes().into()),
            predicts: config.cache.prediction.is_some(),
        })
    }
}

fn rate_rule(config: &RateConfig) -> RateRule {
    RateRule {
        interval: RateRule::interval_of(config.per_second),
        burst: config.burst.unwrap_or(config.per_second),
        ipv4_prefix: config.ipv4_prefix,
        ipv6_prefix: config.ipv6_prefix,
        slip: config.slip,
        dry_run: config.dry_run.into(),
        ..RateRule::default()
    }
}
