//! dnsdist, after <https://dnsdist.org/advanced/tuning.html>.

use std::path::Path;

use super::{Peer, SOCKET_BUFFER_BYTES, Settings};

pub static DNSDIST: Peer = Peer {
    name: "dnsdist",
    program: "dnsdist",
    version_flag: "--version",
    arguments: &["--supervised", "--disable-syslog", "--config"],
    configuration,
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
