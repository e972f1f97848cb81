//! The descriptors that the sockets to all upstreams share, however many zones there are.
//!
//! When all are taken, a query that needs a socket waits, and idle sockets are closed for it.

use std::{
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use parking_lot::Mutex;
use resolver_common::time::Moment;
use tokio::{
    sync::{Notify, Semaphore, SemaphorePermit},
    time::timeout,
};
use tracing::warn;

use super::{Error, MAX_SOCKETS};
use crate::{clock, policy::failover::ErrorClass};

/// Idle sockets are closed within 100 ms, so a longer wait means that all are in use.
const LONGEST_WAIT: Duration = Duration::from_millis(400);
/// How long a shortage is reported after the last query that it has failed.
const WARNING_TIME: Duration = Duration::from_mins(1);
const SHORTAGE: &str = "all descriptors for upstreams are in use; raise the open-file limit with `ulimit -n` or LimitNOFILE";

pub static BUDGET: Budget = Budget::new(MAX_SOCKETS);

/// The right to keep one socket open.
pub type Descriptor = SemaphorePermit<'static>;

pub struct Budget {
    free: Semaphore,
    size: Mutex<usize>,
    waiters: AtomicUsize,
    has_waiters: Notify,
    last_failure: Mutex<Option<Moment>>,
}

/// Counts as one of a budget's waiters, until it is dropped.
struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Budget {
    const fn new(size: usize) -> Self {
        Self {
            free: Semaphore::const_new(size),
            size: Mutex::new(size),
            waiters: AtomicUsize::new(0),
            has_waiters: Notify::const_new(),
            last_failure: Mutex::new(None),
        }
    }

    /// It shrinks no further than the descriptors that are in use.
    pub fn resize(&self, wanted: usize) {
        let (mut size, wanted) = (self.size.lock(), wanted.min(Semaphore::MAX_PERMITS));
        let added = wanted.saturating_sub(*size);
        self.free.add_permits(added);
        *size = *size + added - self.free.forget_permits(size.saturating_sub(wanted));
    }

    pub(super) fn try_take(&'static self) -> Option<Descriptor> {
        self.free.try_acquire().ok()
    }

    pub(super) async fn take(&'static self) -> Result<Descriptor, Error> {
        if let Some(descriptor) = self.try_take() {
            return Ok(descriptor);
        }
        self.waiters.fetch_add(1, SeqCst);
        let _waiter = Waiter(&self.waiters);
        self.has_waiters.notify_waiters();
        if let Ok(Ok(descriptor)) = timeout(LONGEST_WAIT, self.free.acquire()).await {
            return Ok(descriptor);
        }
        let is_new = self.warning().is_none();
        *self.last_failure.lock() = Some(clock::now());
        if is_new {
            warn!("{SHORTAGE}");
        }
        Err(Error::new(ErrorClass::Other, SHORTAGE))
    }

    /// Whether a query waits for a descriptor.
    pub fn is_short(&self) -> bool {
        self.waiters.load(SeqCst) > 0
    }

    pub async fn until_short(&self) {
        let has_waiters = self.has_waiters.notified();
        if !self.is_short() {
            has_waiters.await;
        }
    }

    /// For `status`, if a query has lately gone without a descriptor.
    pub fn warning(&self) -> Option<String> {
        let last = (*self.last_failure.lock())?;
        (clock::now() < last + WARNING_TIME).then(|| SHORTAGE.to_owned())
    }
}
