//! Shares out the open-file limit, so that clients cannot take what the daemon needs itself.

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tracing::warn;

use crate::{
    config::{ClientsConfig, Config, InterfaceName},
    policy::pool::MAX_CONNECTIONS,
    upstream,
};

/// For standard streams, maps, netlink, metrics and files. Redis reserves as many.
const OWN: u64 = 32;

/// For the BPF links of the interfaces that match a pattern: twice the most that is tested.
const MATCHED_INTERFACES: u64 = 2048;

#[derive(Debug, Clone, Copy)]
pub struct Descriptors {
    limit: u64,
    /// For UDP queries to upstreams.
    udp: u64,
}

impl Descriptors {
    /// Raises the limit as far as is allowed.
    pub fn claim() -> Result<Self> {
        let (_, limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, limit, limit)
            .context("cannot raise the open-file limit")?;
        // For the look-ups of upstreams' names, which come before the first `fit`.
        upstream::BUDGET.resize((limit / 2) as usize);
        Ok(Self {
            limit,
            udp: upstream::limit_sockets((limit / 4) as usize) as u64,
        })
    }

    /// `config.clients`, with `max` lowered if needed to fit the open-file limit beside `listening` sockets.
    /// The upstreams get all that is left.
    pub fn fit(self, config: &Config, listening: usize) -> ClientsConfig {
        let upstreams: usize = config
            .all_upstreams()
            .map(|upstream| upstream.first_hops().count())
            .sum();
        // Few pools are ever at their largest together.
        let pools = (upstreams + MAX_CONNECTIONS * upstreams.min(4)) as u64;
        let has_patterns = config.xdp.interfaces.iter().any(InterfaceName::is_pattern);
        let links = config.xdp.interfaces.len() as u64
            + if has_patterns {
                MATCHED_INTERFACES.min(self.limit / 4)
            } else {
                0
            };
        let fixed = OWN + links + u64::from(config.clients.max_control) + listening as u64;
        // Beyond a quarter, upstreams take turns with their descriptors rather than take the clients'.
        let for_upstreams = self.udp + pools.min(self.limit / 4);
        let reserve = fixed + for_upstreams;
        let wanted = config.clients.max;
        let max = self.limit.saturating_sub(reserve).clamp(1, wanted.into()) as u32;
        let budget = (self.limit.saturating_sub(fixed + u64::from(max))).max(for_upstreams);
        upstream::BUDGET.resize(budget as usize);

        let needed = u64::from(wanted) + fixed + upstream::MAX_SOCKETS as u64 + pools;
        let advice = format!("raise the limit to {needed} with `ulimit -n` or LimitNOFILE");
        if max < wanted {
            warn!(
                "lowered clients.max from {wanted} to {max}: the open-file limit is {}, and {reserve} are reserved; {advice}",
                self.limit
            );
        }
        if budget < upstreams as u64 {
            warn!(
                "{upstreams} upstreams share {budget} descriptors, so idle connections are closed early: \
                 the open-file limit is {}; {advice}",
                self.limit
            );
        }
        ClientsConfig {
            max,
            ..config.clients.clone()
        }
    }
}
