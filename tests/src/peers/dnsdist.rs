//! dnsdist, after <https://dnsdist.org/advanced/tuning.html>.

use std::path::Path;

use super::{Failover, Peer, SOCKET_BUFFER_BYTES, Settings};

pub static DNSDIST: Peer = Peer {
    name: "dnsdist",
    program: "dnsdist",
    version_flag: "--version",
    arguments: &["--supervised", "--disable-syslog", "--config"],
    configuration,
    also_listen: |v6| format!(r#"addLocal("{v6}")"#),
    room_for: |answers| {
        // The limit is split among shards, which fill unevenly.
        let entries = answers + answers / 10;
        format!(r#"getPool(""):setCache(newPacketCache({entries}))"#)
    },
};

/// After <https://dnsdist.org/guides/serverselection.html>. The first server has the default order
/// of 1, and both have the default health check: each second, and down at the first failure.
pub static DNSDIST_FAILOVER: Failover = Failover {
    peer: &DNSDIST,
    appendix: |second| {
        format!(
            r#"
newServer({{address = "{second}", order = 2}})
setServerPolicy(firstAvailable)
"#
        )
    },
};

fn configuration(Settings { listen, upstream }: &Settings, _: &Path, extra: &str) -> String {
    format!(
        r#"
setSecurityPollSuffix("")
setLocal("{listen}")
newServer({{address = "{upstream}"}})
getPool(""):setCache(newPacketCache(200000))
setUDPMultipleMessagesVectorSize(64)
setUDPSocketBufferSizes({SOCKET_BUFFER_BYTES}, {SOCKET_BUFFER_BYTES})
{extra}
"#
    )
}
