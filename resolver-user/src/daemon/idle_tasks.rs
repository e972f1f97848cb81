//! Tasks that have done one job and wait for the next. Under load, waking one costs far less than
//! allocating and registering another.

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// A few batches of queries.
const MOST_IDLE: usize = 256;

pub struct IdleTasks<J>(Mutex<Vec<oneshot::Sender<J>>>);

impl<J> IdleTasks<J> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    /// Gives the job to the task that has waited least, or gives it back.
    pub fn offer(&self, job: J) -> Result<(), J> {
        let task = self.0.lock().pop();
        match task {
            Some(task) => task.send(job),
            None => Err(job),
        }
    }

    /// `None` if the calling task should end.
    pub async fn next_job(&self) -> Option<J> {
        let (sender, job) = oneshot::channel();
        {
            let mut idle = self.0.lock();
            (idle.len() < MOST_IDLE).then(|| idle.push(sender))?;
        }
        job.await.ok()
    }

    /// Ends the half of the tasks that have waited longest.
    pub fn thin_out(&self) {
        let mut idle = self.0.lock();
        let half = idle.len().div_ceil(2);
        idle.drain(..half);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn the_latest_task_gets_a_job_and_the_earliest_are_ended() {
        let idle = IdleTasks::new();
        assert_eq!(idle.offer(1), Err(1));
        let mut tasks = Vec::from_iter((0..=MOST_IDLE).map(|_| Box::pin(idle.next_job())));
        let mut poll = |task: usize| tasks[task].as_mut().now_or_never();
        assert!((0..MOST_IDLE).all(|task| poll(task).is_none()));
        assert_eq!(poll(MOST_IDLE), Some(None));
        assert_eq!(idle.offer(2), Ok(()));
        idle.thin_out();
        assert_eq!(
            [0, MOST_IDLE - 2, MOST_IDLE - 1].map(poll),
            [Some(None), None, Some(Some(2))]
        );
    }
}
