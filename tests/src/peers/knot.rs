//! Knot Resolver 5, after <https://knot-resolver.readthedocs.io/en/v5.6.0/config-performance.html>.

use std::path::Path;

use super::{Peer, Settings};

pub static KNOT: Peer = Peer {
    name: "Knot Resolver",
    program: "kresd",
    version_flag: "--version",
    arguments: &["--noninteractive", "--config"],
    configuration,
    also_listen: |v6| format!("net.listen('{}', {})", v6.ip(), v6.port()),
    room_for: |answers| format!("cache.size = {answers} * 1024"),
};

/// Without a trust anchor `FORWARD` does not validate. `STUB` would be unfair: with it, 5.6 keeps
/// our upstream's answers for 5 s whatever their TTL. The unloaded modules serve validation or send
/// queries of their own. Debian's defaults are the system log, and one cache for the whole machine
/// that outlives the process. The cache has to fit a container's 64 MiB of shared memory.
fn configuration(Settings { listen, upstream }: &Settings, folder: &Path, extra: &str) -> String {
    let (address, port) = (listen.ip(), listen.port());
    let upstream = format!("{}@{}", upstream.ip(), upstream.port());
    let folder = folder.display();
    format!(
        r"
log_target('stderr')
trust_anchors.remove('.')
modules.unload('ta_update')
modules.unload('ta_signal_query')
modules.unload('ta_sentinel')
modules.unload('priming')
modules.unload('detect_time_skew')
modules.unload('detect_time_jump')
net.listen('{address}', {port})
cache.open(48 * MB, 'lmdb://{folder}')
policy.add(policy.all(policy.FORWARD('{upstream}')))
{extra}
"
    )
}
