//! File I/O that a hung file system cannot turn into a hung daemon.
//!
//! A system call on a dead mount cannot be cancelled. So each piece of work gets a thread that can be left
//! behind. The runtime's blocking pool will not do: the control socket needs it, and shutdown waits for it.

use std::{
    fs::{File, Metadata},
    io::{self, Read},
    os::unix::fs::{FileExt, FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};

/// How long work may make no progress. A sleeping disk spins up within this.
const PATIENCE: Duration = Duration::from_secs(10);
/// Patience is counted in these, so that a time in which the whole process stood still counts as one.
const TICK: Duration = Duration::from_secs(1);
/// While a thread hangs on a path, the next is started after this, in case the mount has been replaced.
/// It doubles with each one, so that a mount that stays dead takes few threads.
const FIRST_RETRY: Duration = Duration::from_mins(1);

static HUNG: Mutex<Vec<HungThread>> = Mutex::new(Vec::new());

struct HungThread {
    path: PathBuf,
    since: Instant,
    /// Gone once the thread has come back.
    progress: Weak<AtomicBool>,
}

fn is_hung(path: &Path) -> bool {
    let mut threads = HUNG.lock();
    threads.retain(|thread| thread.progress.strong_count() > 0);
    let on_path = threads.iter().filter(|thread| thread.path == path);
    (0..).zip(on_path).last().is_some_and(|(earlier, latest)| {
        latest.since.elapsed() < FIRST_RETRY * 2_u32.saturating_pow(earlier)
    })
}

/// Opening a named pipe would wait for its writer.
pub(super) fn refuse_pipe(path: &Path) -> Result<()> {
    let is_pipe = path.metadata().is_ok_and(|file| file.file_type().is_fifo());
    ensure!(!is_pipe, "{} is a pipe, and not a file", path.display());
    Ok(())
}

/// Runs `work`, which uses `path`. Fails if that hangs, and at once if earlier work on `path` still does.
pub async fn run<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> Result<T> + Send + 'static,
) -> Result<T> {
    let own = path.to_owned();
    run_within(PATIENCE, path, move |_| {
        refuse_pipe(&own)?;
        work(&own)
    })
    .await
}

/// `work` renews the `patience` by setting its argument.
pub(super) async fn run_within<T: Send + 'static>(
    patience: Duration,
    path: &Path,
    work: impl FnOnce(&AtomicBool) -> Result<T> + Send + 'static,
) -> Result<T> {
    let hung = || anyhow!("the file system of {} does not answer", path.display());
    ensure!(!is_hung(path), hung());
    let ((sender, mut receiver), progress) = (oneshot::channel(), Arc::new(AtomicBool::default()));
    let watched = Arc::downgrade(&progress);
    spawn(move || drop(sender.send(work(&progress)))).context("cannot start a thread")?;
    let mut silence = Duration::ZERO;
    while silence < patience {
        if let Ok(result) = timeout(TICK, &mut receiver).await {
            return result?;
        }
        silence = match watched.upgrade().map(|flag| flag.swap(false, Relaxed)) {
            Some(false) => silence + TICK,
            Some(true) | None => Duration::ZERO,
        };
    }
    HUNG.lock().push(HungThread {
        path: path.to_owned(),
        since: Instant::now(),
        progress: watched,
    });
    Err(hung())
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let thread = thread::Builder::new().name("xdpdns-disk".into());
    thread.spawn(work).map(drop)
}

/// Drops its value on a thread of its own, since closing or removing a file can hang too.
#[derive(Debug)]
pub(super) struct DroppedAside<T: Send + 'static>(Option<T>);

impl<T: Send + 'static> DroppedAside<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    fn get(&self) -> &T {
        self.0.as_ref().expect("it is taken only at the end")
    }

    pub fn into_inner(mut self) -> T {
        self.0.take().expect("it is taken only at the end")
    }
}

impl<T: Send + 'static> Drop for DroppedAside<T> {
    fn drop(&mut self) {
        if let Some(value) = self.0.take() {
            drop(spawn(|| drop(value)));
        }
    }
}

/// Changes whenever a file's content may have changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stamp {
    File {
        inode: u64,
        size: u64,
        changed: (i64, i64),
    },
    Unreadable,
}

impl Stamp {
    pub async fn of(path: &Path) -> Self {
        let metadata = run(path, |path| Ok(path.metadata()?)).await;
        metadata.map_or(Self::Unreadable, Self::from)
    }
}

impl From<Metadata> for Stamp {
    fn from(file: Metadata) -> Self {
        Self::File {
            inode: file.ino(),
            size: file.size(),
            changed: (file.ctime(), file.ctime_nsec()),
        }
    }
}

/// An open file, whose content starts at some offset.
#[derive(Debug, Clone)]
pub struct OpenFile {
    path: Arc<Path>,
    file: Arc<DroppedAside<File>>,
    start: u64,
}

impl OpenFile {
    pub(super) fn new(path: &Path, file: File, start: u64) -> Self {
        Self {
            path: path.into(),
            file: DroppedAside::new(file).into(),
            start,
        }
    }

    /// For calls that block.
    pub(super) fn blocking(&self) -> &File {
        self.file.get()
    }

    pub(super) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        run_within(PATIENCE, &self.path, move |_| Ok(work(this.blocking())?)).await
    }

    /// Gives `work` the content. It may take as long as it keeps reading.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Read) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        run_within(PATIENCE, &self.path, move |progress| {
            work(&mut Reader {
                file: this.blocking(),
                offset: this.start,
                progress,
            })
        })
        .await
    }

    pub async fn stamp(&self) -> Stamp {
        let metadata = self.with(File::metadata).await;
        metadata.map_or(Stamp::Unreadable, Stamp::from)
    }
}

/// Has an offset of its own, since a reader that was left behind may wake up at any time.
struct Reader<'a> {
    file: &'a File,
    offset: u64,
    progress: &'a AtomicBool,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read_at(buffer, self.offset)?;
        self.offset += read as u64;
        self.progress.store(true, Relaxed);
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_path_that_hangs_takes_one_thread_and_is_used_again_once_that_returns() {
        let (path, (release, held)) = (Path::new("hung"), mpsc::channel::<()>());
        let first = run_within(TICK, path, move |_| Ok(held.recv()?)).await;
        let second = run(path, |_| Ok(())).await;
        for result in [first, second] {
            let error = result.unwrap_err().to_string();
            assert_eq!(error, "the file system of hung does not answer");
        }
        run(Path::new("other"), |_| Ok(())).await.unwrap();
        drop(release);
        let works = async {
            while run(path, |_| Ok(())).await.is_err() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        timeout(FIRST_RETRY / 2, works).await.unwrap();
    }
}
