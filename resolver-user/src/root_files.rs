//! The few files that the daemon needs and `process.user` may not open.
//!
//! Before the daemon changes user, it starts a second process that stays root. That process reads
//! the configuration file and the certificates and keys that were named at start, replaces the configuration
//! file with its owner kept, and does nothing else. It never sees a packet, and ends with the daemon.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{fs::OpenOptionsExt, net::UnixStream},
    },
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::OnceLock,
};

use anyhow::{Context, Result, ensure};
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::{
    prctl,
    signal::{SigSet, Signal},
};
use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{atomic_file, wire::TsigKey};

/// The hidden command that runs [`serve`].
pub const COMMAND: &str = "root-files";
/// Above the limit on any of these files, so that the daemon can tell one that is too large.
const LARGEST_FILE: u64 = 2 << 20;
/// A byte takes up to four characters in JSON.
const LONGEST_LINE: u64 = 5 * LARGEST_FILE;

static LINK: OnceLock<Link> = OnceLock::new();

struct Link {
    config: Option<PathBuf>,
    pem: Vec<PathBuf>,
    stream: Mutex<BufReader<UnixStream>>,
}

#[derive(Serialize, Deserialize)]
enum Request {
    ReadConfig,
    /// Reads the PEM file with this index among the process's arguments.
    ReadPem(usize),
    ReplaceConfig(String),
}

type Reply = Result<Vec<u8>, String>;

/// Starts the root process, if there is a configuration file or any PEM file.
pub fn start(config: Option<&Path>, pem: Vec<PathBuf>) -> Result<()> {
    if config.is_none() && pem.is_empty() {
        return Ok(());
    }
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = Command::new("/proc/self/exe");
    command.arg(COMMAND);
    command.args(config.iter().flat_map(|file| [Path::new("--config"), file]));
    command.arg("--").args(&pem);
    command.stdin(OwnedFd::from(theirs.try_clone()?));
    command.stdout(Stdio::from(OwnedFd::from(theirs)));
    (command.spawn()).context("cannot start the process that opens root's files")?;
    LINK.get_or_init(|| Link {
        config: config.map(Path::to_owned),
        pem,
        stream: Mutex::new(BufReader::new(ours)),
    });
    Ok(())
}

/// Reads at most `limit` bytes of a file. If permission is denied, asks the root process for it.
pub fn read(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let result = File::open(path).and_then(|file| read_at_most(file, limit));
    let is_denied =
        (result.as_ref()).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied);
    let Some(link) = LINK.get().filter(|_| is_denied) else {
        return result;
    };
    match link.pem.iter().position(|file| file == path) {
        Some(place) => link.call(&Request::ReadPem(place)),
        None if link.config.as_deref() == Some(path) => link.call(&Request::ReadConfig),
        None => result,
    }
}

/// Replaces the configuration file, as root if the daemon began as root.
pub fn replace_config(path: &Path, text: String) -> Result<()> {
    match LINK
        .get()
        .filter(|link| link.config.as_deref() == Some(path))
    {
        Some(link) => (link.call(&Request::ReplaceConfig(text)).map(drop))
            .with_context(|| format!("cannot write {}", path.display())),
        None => atomic_file::replace(path, |file| file.write_all(text.as_bytes())),
    }
}

impl Link {
    fn call(&self, request: &Request) -> io::Result<Vec<u8>> {
        let mut stream = self.stream.lock();
        let reply = send(stream.get_mut(), request).and_then(|()| receive::<Reply>(&mut *stream));
        let gone =
            || Err("the process that opens root's files has ended; restart xdpdns".to_owned());
        reply
            .ok()
            .flatten()
            .unwrap_or_else(gone)
            .map_err(io::Error::other)
    }
}

fn send(to: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    to.write_all(&[serde_json::to_vec(message)?, vec![b'\n']].concat())?;
    to.flush()
}

/// `None` when the other side has gone.
fn receive<T: DeserializeOwned>(from: impl BufRead) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    from.take(LONGEST_LINE).read_until(b'\n', &mut line)?;
    Ok((!line.is_empty())
        .then(|| serde_json::from_slice(&line))
        .transpose()?)
}

fn read_at_most(file: File, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Answers the daemon on standard input and output, until that ends.
pub fn serve(config: Option<&Path>, pem: &[PathBuf]) -> Result<()> {
    // Block signals sent to the whole service or terminal: the daemon may need us while it drains.
    SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]).thread_block()?;
    prctl::set_name(c"xdpdns-files")?;
    let needed = CapsHashSet::from([Capability::CAP_CHOWN, Capability::CAP_DAC_OVERRIDE]);
    let kept = &needed & &caps::read(None, CapSet::Permitted)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    prctl::set_no_new_privs()?;

    let config = config.and_then(|path| ConfigFile::find(path).ok());
    let config = || config.as_ref().context("it was not a file at start");
    while let Some(request) = receive(io::stdin().lock())? {
        let result = match request {
            Request::ReadConfig => config().and_then(ConfigFile::read),
            Request::ReadPem(place) => pem
                .get(place)
                .context("no such file")
                .and_then(|path| read_pem(path)),
            Request::ReplaceConfig(text) => config()
                .and_then(|file| file.replace(&text))
                .map(|()| Vec::new()),
        };
        let reply: Reply = result.map_err(|error| format!("{error:#}"));
        send(&mut io::stdout(), &reply)?;
    }
    Ok(())
}

/// Symbolic links are followed, since renewal tools repoint them. The daemon's user may be able to
/// repoint them too, so a file is returned only if it holds a certificate or key.
fn read_pem(path: &Path) -> Result<Vec<u8>> {
    let bytes = read_at_most(File::open(path)?, LARGEST_FILE)?;
    let text = crate::config::decode_text(path, &bytes).unwrap_or_default();
    ensure!(
        CertificateDer::from_pem_slice(text.as_bytes()).is_ok()
            || PrivateKeyDer::from_pem_slice(text.as_bytes()).is_ok()
            || text.parse::<TsigKey>().is_ok(),
        "it has no certificate, unencrypted private key or TSIG key"
    );
    Ok(bytes)
}

/// The configuration file's folder and name, resolved at start. A symbolic link that appears later is
/// not followed, since the daemon's user may have made it.
struct ConfigFile {
    given: PathBuf,
    resolved: PathBuf,
    folder: File,
}

impl ConfigFile {
    fn find(given: &Path) -> Result<Self> {
        let resolved = fs::canonicalize(given)?;
        Ok(Self {
            given: given.to_owned(),
            folder: File::open(resolved.parent().context("it is in no folder")?)?,
            resolved,
        })
    }

    fn path(&self) -> Result<PathBuf> {
        ensure!(
            fs::canonicalize(&self.given)? == self.resolved,
            "it leads to another file than at start; restart xdpdns"
        );
        let folder = PathBuf::from(format!("/proc/self/fd/{}", self.folder.as_raw_fd()));
        Ok(folder.join(self.resolved.file_name().unwrap_or_default()))
    }

    fn read(&self) -> Result<Vec<u8>> {
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_NOFOLLOW);
        Ok(read_at_most(options.open(self.path()?)?, LARGEST_FILE)?)
    }

    fn replace(&self, text: &str) -> Result<()> {
        Ok(atomic_file::replace_entry(&self.path()?, |file| {
            file.write_all(text.as_bytes())
        })?)
    }
}
