//! The daemon under test, and its unreliable upstream.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lab::{
    Answer, Certificate, Daemon, Launch, Link, Mount, Opt, Record, RecordType, Request,
    ResponseCode, Signal, Transport, Upstream, flag, wire_name,
};

use tempfile::TempDir;

use crate::zone::{self, Issue};

/// The smallest table and cache that have two shards. They hold a few per cent of the answers.
const CONFIG: &str = r#"
xdp = { cache-size = "512KiB", keep-attached = true }
upstream.read-timeout = "150ms"
upstream.total-timeout = "500ms"
limits = { recursive-clients = 1000 }
[cache]
size = "512KiB"
"#;
const SLOW: Duration = Duration::from_millis(100);

/// What the daemon holds.
#[derive(Debug, Clone, Copy)]
pub struct Footprint {
    /// Anonymous memory: the maps have a fixed size, and the binary's pages come and go.
    pub kibibytes: u64,
    pub descriptors: usize,
}

pub struct Service {
    pub daemon: Daemon,
    /// The share of the upstream's replies that go wrong.
    fault_percent: Arc<AtomicU64>,
    pub authority: Certificate,
    /// Whether the daemon is still the earlier build, which has no lists and no encrypted listeners.
    pub is_earlier_build: bool,
    launch: Launch,
    folder: TempDir,
    _certificate: Certificate,
    _upstream: Upstream,
    _pins: Mount,
}

fn serve(request: &Request, fault_percent: u64) {
    let answer = |delay| Issue::new(&request.query, zone::now() + delay).answer();
    let whole = answer(Duration::ZERO).to(&request.query);
    let (dice, is_udp) = (zone::hash(&whole), request.transport() == Transport::Udp);
    let truncated = Answer::default().with(flag::TC);
    let header_only = |code: ResponseCode| [&whole[..3], &[code.low()], &[0; 8][..]].concat();
    match (dice % 100 < fault_percent).then_some(dice / 100 % 12) {
        // Over TCP this is a connection that a NAT has forgotten.
        Some(0) => {}
        Some(1) => request.reply(&Answer::empty(ResponseCode::ServFail)),
        Some(2) => request.reply_bytes(&whole[..whole.len() - 15]),
        Some(3) => request.reply_after(SLOW, answer(SLOW)),
        Some(4) if is_udp => request.reply(&truncated),
        Some(4) => request.close(),
        Some(5)
            if request
                .query
                .opt
                .as_ref()
                .is_some_and(|opt| opt.flags & Opt::DO == 0) =>
        {
            request.reply_bytes(&header_only(ResponseCode::FormErr));
        }
        Some(6) => request.reply_bytes(&header_only(ResponseCode::Refused)),
        Some(7) => {
            let mut lame = Answer::default().to(&request.query);
            lame[3] &= !(flag::RA as u8);
            request.reply_bytes(&lame);
        }
        Some(8) => request.reply(&Answer::default().authority(Record::new(
            RecordType::NS,
            60,
            wire_name("ns.test"),
        ))),
        // The queries behind it on its connection wait.
        Some(9) if !is_udp => {
            std::thread::sleep(SLOW);
            request.reply(&answer(Duration::ZERO));
        }
        Some(10) if !is_udp => {
            request.reply_bytes(&whole);
            request.close();
        }
        Some(_) => {
            let mut other = request.query.clone();
            other.name = "other.test".to_owned();
            request.reply_bytes(&Answer::a(60).to(&other));
            request.reply_bytes(&whole);
        }
        None if is_udp && whole.len() > 1232 => request.reply(&truncated),
        None => request.reply_bytes(&whole),
    }
}

impl Service {
    /// Starts `earlier` if there is one, and `binary` at each restart.
    pub fn start(link: &Link, binary: &Path, earlier: Option<&Path>) -> Result<Self> {
        let (pins, fault_percent) = (Mount::bpf()?, Arc::new(AtomicU64::new(0)));
        let percent = fault_percent.clone();
        // Not on loopback, so that `upstream.trusted-link` decides how ports are used.
        let upstream = Upstream::start_at(
            &link.server.netns,
            (link.server.v4, 5300).into(),
            move |request| serve(request, percent.load(Relaxed)),
        )?;
        let plain = Daemon::launch(&link.server.netns, upstream.address())
            .through(&pins.wrapper())
            .interface(&link.server.interface)
            .set("xdp.pin-dir", pins.inside("xdpdns"))
            .set("xdp.mode", "native")
            .config(CONFIG);
        let (authority, folder) = (Certificate::authority()?, TempDir::new()?);
        let (certificate, list) = (
            authority.issue(&[Certificate::HOST])?,
            folder.path().join("list"),
        );
        fs::write(&list, "*.unasked.test\n")?;
        let launch = (["tls", "https", "quic"].iter())
            .fold(plain.clone(), |launch, section| {
                launch.set(&format!("{section}.listen"), link.server.v4)
            })
            .binary(binary)
            .set("tls.certificate", certificate.file().display())
            .set("tls.key", certificate.key_file().display())
            .set("list", format!("[{{name = 'soak', source = {list:?}}}]"))
            .set("filter.answer", "refused")
            .set("filter.state-dir", folder.path().display())
            .set(
                "dnstap.to",
                format!("file:{}/dnstap", folder.path().display()),
            )
            .set("dnstap.sample", 1000)
            .set(
                "process.threads",
                4 * std::thread::available_parallelism()?.get(),
            );
        Ok(Self {
            daemon: earlier
                .map_or(launch.clone(), |earlier| plain.binary(earlier))
                .start()?,
            is_earlier_build: earlier.is_some(),
            fault_percent,
            authority,
            launch,
            folder,
            _certificate: certificate,
            _upstream: upstream,
            _pins: pins,
        })
    }

    /// The earlier build gets no faults, since xdpdns 0.1.0 passes a lame reply on as an answer.
    pub fn set_fault_percent(&self, percent: u64) {
        if !self.is_earlier_build {
            self.fault_percent.store(percent, Relaxed);
        }
    }

    pub fn block_only(&self, zone: &str) -> Result<()> {
        let [next, list] = ["next", "list"].map(|name| self.folder.path().join(name));
        fs::write(&next, format!("*.{zone}\n"))?;
        fs::rename(next, list)?;
        self.cli("lists refresh")
    }

    pub fn cli(&self, arguments: &str) -> Result<()> {
        self.daemon.cli(arguments)?.success().map(drop)
    }

    pub fn reload(&self, prefetch: bool, trusted_link: bool) -> Result<()> {
        let text = format!("upstream.trusted-link = {trusted_link}{CONFIG}prefetch = {prefetch}\n");
        fs::write(self.daemon.config_file(), text)?;
        self.cli("reload")
    }

    /// The kernel is left to answer alone for `downtime`. The next daemon takes over in `xdp.mode`.
    pub fn kill_and_restart(&mut self, downtime: Duration, mode: &str) -> Result<()> {
        self.ensure_sound()?;
        self.daemon.process.signal(Signal::SIGKILL)?;
        self.daemon.process.wait()?;
        std::thread::sleep(downtime);
        self.daemon = self.launch.clone().set("xdp.mode", mode).start()?;
        self.is_earlier_build = false;
        Ok(())
    }

    /// A debug build outlives the panic of a task, so the log is read too.
    pub fn ensure_sound(&mut self) -> Result<()> {
        let log = self.daemon.process.log();
        ensure!(!log.contains("panicked"), "the daemon panicked:\n{log}");
        self.daemon.process.ensure_running()
    }

    pub fn footprint(&self) -> Result<Footprint> {
        let process = format!("/proc/{}", self.daemon.process.id());
        let status = fs::read_to_string(format!("{process}/status"))?;
        let mut words = status
            .split_whitespace()
            .skip_while(|word| *word != "RssAnon:");
        Ok(Footprint {
            kibibytes: words.nth(1).context("the daemon has no memory")?.parse()?,
            descriptors: fs::read_dir(format!("{process}/fd"))?.count(),
        })
    }
}
