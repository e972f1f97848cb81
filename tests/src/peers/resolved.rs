//! systemd-resolved, from an unpacked package.

use anyhow::Result;
use tempfile::TempDir;

use super::{RunningPeer, Settings, await_reply};
use crate::guest::kernel::prepared;
use crate::{Netns, Process};

/// Gives it a `/run` of its own, with its settings and a copy of itself. As another user than root it needs no account.
const SCRIPT: &str = r#"
    mount -t tmpfs tmpfs /run
    mkdir -p /run/systemd/resolve /run/systemd/resolved.conf.d
    chmod 777 /run/systemd/resolve
    printf '%s' "$1" >/run/systemd/resolved.conf.d/test.conf
    cp -r "$0"/usr/lib/*/systemd /run/libraries
    cp "$0"/lib/systemd/systemd-resolved /run/resolved
    export LD_LIBRARY_PATH=/run/libraries SYSTEMD_LOG_TARGET=console
    exec setpriv --reuid=65534 --regid=65534 --clear-groups --pdeathsig=keep \
        --inh-caps=+net_bind_service,+net_raw,+setpcap --ambient-caps=+net_bind_service,+net_raw,+setpcap /run/resolved
"#;

pub fn start(netns: &Netns, &Settings { listen, upstream }: &Settings) -> Result<RunningPeer> {
    let settings = format!(
        "[Resolve]\nDNS={upstream}\nFallbackDNS=\nDomains=~.\nDNSSEC=no\nLLMNR=no\nMulticastDNS=no\n\
         ReadEtcHosts=no\nDNSStubListener=no\nDNSStubListenerExtra={listen}\n"
    );
    let mut command = netns.command("unshare");
    command
        .args(["--mount", "sh", "-ec", SCRIPT])
        .arg(prepared("resolved")?)
        .arg(settings);
    let mut process = Process::spawn("systemd-resolved", command)?;
    await_reply(netns, listen, &mut process)?;
    Ok(RunningPeer {
        process,
        _folder: TempDir::new()?,
    })
}
