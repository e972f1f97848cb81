//! BIND, after <https://kb.isc.org/docs/bind-best-practices-recursive>.

use std::path::Path;

use super::{Peer, SOCKET_BUFFER_BYTES, Settings};

pub static BIND: Peer = Peer {
    name: "BIND",
    program: "named",
    version_flag: "-v",
    arguments: &["-g", "-n", "1", "-c"],
    configuration,
    also_listen: |v6| format!("listen-on-v6 port {} {{ {}; }};", v6.port(), v6.ip()),
    room_for: |_| String::new(),
};

/// Without validation, it has no trust anchor to refresh, and `forward only` keeps it from the
/// root servers. `recursive-clients` is as high as that of xdpdns.
fn configuration(Settings { listen, upstream }: &Settings, folder: &Path, extra: &str) -> String {
    let folder = folder.display();
    let ours = format!("port {} {{ {}; }}", listen.port(), listen.ip());
    let none = "{ none; }";
    let (v4, v6) = if listen.is_ipv4() {
        (ours.as_str(), none)
    } else {
        (none, ours.as_str())
    };
    let forwarder = format!("{} port {}", upstream.ip(), upstream.port());
    format!(
        r#"
options {{
    directory "{folder}";
    pid-file none;
    session-keyfile none;
    listen-on {v4};
    listen-on-v6 {v6};
    allow-query {{ localnets; }};
    forward only;
    forwarders {{ {forwarder}; }};
    dnssec-validation no;
    qname-minimization off;
    empty-zones-enable no;
    minimal-responses yes;
    querylog no;
    max-cache-size 2g;
    recursive-clients 10000;
    udp-receive-buffer {SOCKET_BUFFER_BYTES};
    udp-send-buffer {SOCKET_BUFFER_BYTES};
    {extra}
}};
controls {{ }};
"#
    )
}
