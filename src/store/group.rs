//! Group commit: whatever arrives during one sync shares the next.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::env::Env;

/// Hands jobs to one worker, in order and in batches. Callers bound the queue by waiting for their jobs.
pub struct Group<J>(Arc<Shared<J>>);

struct Shared<J> {
    env: Env,
    batch_bytes: usize,
    waiting: Mutex<Waiting<J>>,
    run: Box<dyn Fn(Vec<J>) + Send + Sync>,
}

struct Waiting<J> {
    jobs: VecDeque<(usize, J)>,
    worker_running: bool,
}

impl<J: Send + 'static> Group<J> {
    /// `run` may block, and is never called twice at once.
    pub fn new(env: Env, batch_bytes: usize, run: impl Fn(Vec<J>) + Send + Sync + 'static) -> Self {
        let waiting = Mutex::new(Waiting { jobs: VecDeque::new(), worker_running: false });
        Self(Arc::new(Shared { env, batch_bytes, waiting, run: Box::new(run) }))
    }

    pub fn submit(&self, bytes: usize, job: J) {
        let mut waiting = self.0.waiting.lock();
        waiting.jobs.push_back((bytes, job));
        if !std::mem::replace(&mut waiting.worker_running, true) {
            drop(waiting);
            let shared = self.0.clone();
            drop(self.0.env.blocking(move || {
                while let Some(batch) = shared.next_batch() {
                    (shared.run)(batch);
                }
                Ok(())
            }));
        }
    }
}

impl<J> Shared<J> {
    fn next_batch(&self) -> Option<Vec<J>> {
        let mut waiting = self.waiting.lock();
        let (mut batch, mut total) = (Vec::new(), 0);
        while total < self.batch_bytes
            && let Some((bytes, job)) = waiting.jobs.pop_front()
        {
            total += bytes;
            batch.push(job);
        }
        waiting.worker_running = !batch.is_empty();
        waiting.worker_running.then_some(batch)
    }
}
