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
    upstream: u64,
}

impl Descriptors {
    /// Raises the limit as far as is allowed.
    pub fn claim() -> Result<Self> {
        let (_, limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, limit, limit)
            .context("cannot raise the open-file limit")?;
        Ok(Self {
            limit,
            upstream: upstream::limit_sockets((limit / 4) as usize) as u64,
        })
    }

    /// `config.clients`, with `max` lowered if needed to fit the open-file limit beside `listening` sockets.
    pub fn fit(self, config: &Config, listening: usize) -> ClientsConfig {
        let streams: usize = config
            .all_upstreams()
            .map(|upstream| upstream.first_hops().count())
            .sum();
        // Few pools are ever at their largest together.
        let streams = streams + MAX_CONNECTIONS * streams.min(4);
        let has_patterns = config.xdp.interfaces.iter().any(InterfaceName::is_pattern);
        let links = config.xdp.interfaces.len() as u64
            + if has_patterns {
                MATCHED_INTERFACES.min(self.limit / 4)
            } else {
                0
            };
        let reserve = OWN
            + links
            + self.upstream
            + u64::from(config.clients.max_control)
            + (streams + listening) as u64;
        let wanted = config.clients.max;
        let max = self.limit.saturating_sub(reserve).clamp(1, wanted.into()) as u32;
        if max < wanted {
            let needed = u64::from(wanted) + reserve + upstream::MAX_SOCKETS as u64 - self.upstream;
            warn!(
                "lowered clients.max from {wanted} to {max}: the open-file limit is {}, and {reserve} are reserved; \
                 raise the limit to {needed} with `ulimit -n` or LimitNOFILE",
                self.limit
            );
        }
        ClientsConfig {
            max,
            ..config.clients.clone()
        }
    }
}
