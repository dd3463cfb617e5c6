//! The node's own tokio runtime, on one thread, so that the app needs none and cannot starve it.

use bayou_core::{Error, Result};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

/// Clients' reads, DNS look-ups and file work that may run at once.
const BLOCKING_THREADS: usize = 8;

pub(crate) struct Runtime {
    handle: Handle,
    stop: Option<(oneshot::Sender<()>, std::thread::JoinHandle<()>)>,
}

impl Runtime {
    pub(crate) fn start() -> Result<Self> {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(BLOCKING_THREADS)
            .thread_name("bayou-worker")
            .build()?;
        let (handle, (stop, stopping)) = (runtime.handle().clone(), oneshot::channel());
        let thread = std::thread::Builder::new().name("bayou-network".into()).spawn(move || {
            let _ = runtime.block_on(stopping);
            // A DNS look-up cannot be interrupted, and must not hold up closing.
            runtime.shutdown_timeout(std::time::Duration::from_millis(200));
        })?;
        Ok(Self { handle, stop: Some((stop, thread)) })
    }

    pub(crate) fn handle(&self) -> &Handle {
        &self.handle
    }

    pub(crate) async fn run<R: Send + 'static>(
        &self,
        work: impl Future<Output = Result<R>> + Send + 'static,
    ) -> Result<R> {
        let mut task = AbortOnDrop(self.handle.spawn(work));
        (&mut task.0).await.map_err(|_| Error::stopped())?
    }

    pub(crate) async fn run_blocking<R: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.handle.spawn_blocking(work).await.map_err(|_| Error::stopped())?
    }

    /// Works on any executor, and ends early if the runtime does.
    pub(crate) async fn sleep(&self, time: std::time::Duration) {
        let _ =
            (&mut AbortOnDrop(self.handle.spawn(async move { tokio::time::sleep(time).await })).0)
                .await;
    }

    /// Gives `None` if `work` has not ended within `limit`. It runs on the caller's executor.
    pub(crate) async fn within<R>(
        &self,
        limit: std::time::Duration,
        work: impl Future<Output = R>,
    ) -> Option<R> {
        tokio::select! {
            biased;
            result = work => Some(result),
            () = self.sleep(limit) => None,
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.stop.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

struct AbortOnDrop<T>(JoinHandle<T>);

impl<T> Drop for AbortOnDrop<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}
