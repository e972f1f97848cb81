//! Squid, as a caching HTTP proxy on a namespace's loopback.

use std::fs::{self, Permissions};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::{Certificate, Netns, Output, Process, wait_for, wait_until};

/// Squid leaves files in `/dev/shm` when it is killed, so it gets one of its own. It will not
/// stay root, and a change of user that it made itself would clear its parent-death signal.
const START: &str = "mount -t tmpfs tmpfs /dev/shm && exec setpriv --reuid nobody \
    --regid nogroup --clear-groups --pdeathsig KILL squid -N -d 1 -f squid.conf";

/// A running Squid, killed on drop.
#[derive(Debug)]
pub struct Squid {
    pub process: Process,
    folder: TempDir,
}

impl Squid {
    /// A forward proxy on 127.0.0.1.
    pub fn proxy(netns: &Netns, port: u16) -> Result<Self> {
        let role = format!("http_port 127.0.0.1:{port}");
        Self::start(netns, TempDir::new()?, port, &role)
    }

    /// The same, for one user with a password.
    pub fn proxy_for(netns: &Netns, port: u16, user: &str, password: &str) -> Result<Self> {
        let folder = TempDir::new()?;
        let hash = Output::of(Command::new("openssl").args(["passwd", "-apr1", password]))?;
        let users = folder.path().join("users");
        fs::write(&users, format!("{user}:{}", hash.success()?))?;
        let role = format!(
            "http_port 127.0.0.1:{port}\n\
             auth_param basic program /usr/lib/squid/basic_ncsa_auth {}\n\
             acl known proxy_auth REQUIRED\n\
             http_access deny !known",
            users.display()
        );
        Self::start(netns, folder, port, &role)
    }

    /// An HTTPS server that speaks only HTTP/1.1, before a plain one on port `origin`.
    pub fn gateway(netns: &Netns, port: u16, identity: &Certificate, origin: u16) -> Result<Self> {
        let folder = TempDir::new()?;
        let both = [fs::read(identity.file())?, fs::read(identity.key_file())?];
        fs::write(folder.path().join("identity.pem"), both.concat())?;
        let role = format!(
            "https_port 127.0.0.1:{port} accel tls-cert={}/identity.pem\n\
             cache_peer 127.0.0.1 parent {origin} 0 no-query no-digest originserver",
            folder.path().display()
        );
        Self::start(netns, folder, port, &role)
    }

    fn start(netns: &Netns, folder: TempDir, port: u16, role: &str) -> Result<Self> {
        let path = folder.path().display();
        let configuration = format!(
            "{role}
http_access allow all
visible_hostname squid{port}.test
dns_nameservers 127.0.0.1
pinger_enable off
pid_filename none
netdb_filename none
max_filedescriptors 1024
cache_mem 8 MB
cache_log {path}/cache.log
logformat brief %rm %Ss %{{Cache-Control}}>h
access_log stdio:{path}/access.log brief
"
        );
        fs::write(folder.path().join("squid.conf"), configuration)?;
        fs::set_permissions(folder.path(), Permissions::from_mode(0o777))?;
        let mut command = netns.command("unshare");
        command.args(["--mount", "sh", "-c", START]);
        command.current_dir(folder.path());
        let mut process = Process::spawn("Squid", command)?;
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        wait_until("Squid to listen", || {
            process.ensure_running()?;
            netns.run(|| Ok(TcpStream::connect(address).is_ok()))
        })?;
        Ok(Self { process, folder })
    }

    /// Waits until it has logged `count` requests, and gives each one's method, result and
    /// `Cache-Control`, such as `GET TCP_MISS -`. A tunnel is logged when it closes.
    pub fn requests(&self, count: usize) -> Result<Vec<String>> {
        wait_for(&format!("Squid to log {count} requests"), || {
            let log = fs::read_to_string(self.folder.path().join("access.log"))?;
            let requests = log.lines().filter(|line| !line.starts_with(['-', 'N']));
            let requests: Vec<_> = requests.map(str::to_owned).collect();
            Ok((requests.len() >= count).then_some(requests))
        })
    }
}
