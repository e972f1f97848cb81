//! nginx, as an HTTP front for a DoH server on port 80.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};

use anyhow::Result;
use tempfile::TempDir;

use super::RunningPeer;
use crate::{Certificate, Netns, Process, wait_until};

/// Its ports on 127.0.0.1. The first two have TLS.
pub const HTTP2_PORT: u16 = 8443;
pub const HTTP1_PORT: u16 = 8444;
pub const PLAIN_PORT: u16 = 8080;

/// `directives` go in the `http` block, such as `keepalive_requests 5;`.
pub fn start(netns: &Netns, identity: &Certificate, directives: &str) -> Result<RunningPeer> {
    let folder = TempDir::new()?;
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let configuration = format!(
        "daemon off;
master_process off;
pid nginx.pid;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    {temporary}
    {directives}
    server {{
        listen 127.0.0.1:{HTTP2_PORT} ssl http2;
        listen 127.0.0.1:{HTTP1_PORT} ssl;
        listen 127.0.0.1:{PLAIN_PORT};
        ssl_certificate {:?};
        ssl_certificate_key {:?};
        location / {{ proxy_pass http://127.0.0.1:80; }}
    }}
}}
",
        identity.file(),
        identity.key_file()
    );
    fs::write(folder.path().join("nginx.conf"), configuration)?;
    let mut command = netns.command("nginx");
    command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
    command.arg(folder.path());
    let mut process = Process::spawn("nginx", command)?;
    wait_until("nginx to listen", || {
        process.ensure_running()?;
        netns.run(|| Ok(TcpStream::connect((Ipv4Addr::LOCALHOST, PLAIN_PORT)).is_ok()))
    })?;
    Ok(RunningPeer {
        process,
        _folder: folder,
    })
}
