//! Requests that run in the background, each on a thread of its own, so that a callback may block
//! or call back in without holding anything else up.

use std::collections::BTreeMap;
use std::ffi::{c_char, c_void};
use std::pin::pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::task::{Context, Poll, Wake, Waker};

use bayou::call::Sink;
use bayou::{Error, Result};
use serde_json::json;
use tokio::sync::oneshot;

use crate::boundary::{c_text, lock, unpanicked};
use crate::{BAYOU_MORE, BAYOU_OK, BayouCallback, BayouNode, BayouStatus, BayouTask, handles};

/// Set in a task's handle, so that one which has ended can be told from a handle of another kind.
const TASK_BIT: u64 = 1 << 48;

/// The tasks whose threads are running. One lock for all lets waiting be checked for cycles.
static TASKS: Mutex<BTreeMap<BayouTask, Task>> = Mutex::new(BTreeMap::new());
static TASK_CHANGED: Condvar = Condvar::new();

thread_local! {
    static OWN_TASK: std::cell::Cell<Option<BayouTask>> = const { std::cell::Cell::new(None) };
}

struct Task {
    node: Option<BayouNode>,
    /// Taken to cancel it.
    alive: Option<oneshot::Sender<()>>,
    in_callback: bool,
    /// The task that its callback is waiting for.
    waits_for: Option<BayouTask>,
}

pub(crate) struct Callback {
    function: unsafe extern "C" fn(*mut c_void, BayouStatus, *const c_char),
    context: *mut c_void,
}

// SAFETY: `new` was promised that both may be used from any thread.
unsafe impl Send for Callback {}
// SAFETY: as above; and only the task's one thread ever calls it.
unsafe impl Sync for Callback {}

impl Callback {
    /// # Safety
    /// `function` may be called with `context` from any thread, until its task has ended or been cancelled.
    pub(crate) unsafe fn new(function: BayouCallback, context: *mut c_void) -> Result<Self> {
        function
            .map(|function| Self { function, context })
            .ok_or_else(|| Error::invalid("`callback` is null"))
    }

    /// Fails, without calling, if the task has been cancelled.
    fn call(&self, id: BayouTask, status: BayouStatus, json: String) -> Result<()> {
        let json = c_text(json);
        match lock(&TASKS).get_mut(&id).filter(|task| task.alive.is_some()) {
            Some(task) => task.in_callback = true,
            None => return Err(Error::failed("cancelled")),
        }
        // SAFETY: the task is not cancelled, and `cancel` waits while `in_callback` is set.
        unsafe { (self.function)(self.context, status, json.as_ptr()) };
        lock(&TASKS).entry(id).and_modify(|task| task.in_callback = false);
        TASK_CHANGED.notify_all();
        Ok(())
    }
}

/// `announce` gets the task's handle before any callback can run.
pub(crate) fn start(
    node: Option<BayouNode>,
    callback: Callback,
    announce: impl FnOnce(BayouTask),
    work: impl AsyncFnOnce(Sink) -> (Result<()>, Option<String>) + Send + 'static,
) -> Result<()> {
    let (id, (alive, cancelled)) = (handles::fresh() | TASK_BIT, oneshot::channel::<()>());
    let run = move || {
        OWN_TASK.set(Some(id));
        let ended = unpanicked(|| {
            let mut sink = |result| callback.call(id, BAYOU_MORE, result);
            drive(async {
                tokio::select! {
                    ended = work(&mut sink) => Ok(ended),
                    _ = cancelled => Ok((Ok(()), None)),
                }
            })
        });
        // It fails only if the task was cancelled.
        let _ = match ended.unwrap_or_else(|bug| (Err(bug), None)) {
            (Ok(()), session) => {
                callback.call(id, BAYOU_OK, json!({"session": session}).to_string())
            }
            (Err(error), session) => {
                let mut failure = json!(error);
                if let Some(session) = session {
                    failure["session"] = session.into();
                }
                callback.call(id, error.kind().code().into(), failure.to_string())
            }
        };
        lock(&TASKS).remove(&id);
        TASK_CHANGED.notify_all();
    };
    let mut tasks = lock(&TASKS);
    std::thread::Builder::new().name("bayou-task".into()).spawn(run)?;
    tasks.insert(id, Task { node, alive: Some(alive), in_callback: false, waits_for: None });
    announce(id);
    Ok(())
}

/// Unlike the `block_on` of `futures`, this lets a callback inside it block on a call of its own.
fn drive<F: Future>(future: F) -> F::Output {
    struct Bell(mpsc::SyncSender<()>);
    impl Wake for Bell {
        fn wake(self: Arc<Self>) {
            // It fails only if it has already rung, or nobody is waiting any more.
            let _ = self.0.try_send(());
        }
    }
    let (bell, rung) = mpsc::sync_channel(1);
    let (waker, mut future) = (Waker::from(Arc::new(Bell(bell))), pin!(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => rung.recv().expect("`waker` holds the bell"),
        }
    }
}

pub(crate) fn cancel(id: BayouTask) -> Result<()> {
    if id & TASK_BIT == 0 || !handles::was_issued(id & !TASK_BIT) {
        return Err(Error::invalid(format!("{id} is not a task")));
    }
    lock(&TASKS).entry(id).and_modify(|task| task.alive = None);
    wait_while(id, |task| task.in_callback);
    Ok(())
}

/// Waits until each task of a node that has been closed has made its last callback.
pub(crate) fn finish_all_of(node: BayouNode) {
    let ids: Vec<_> = lock(&TASKS)
        .iter()
        .filter(|(_, task)| task.node == Some(node))
        .map(|(id, _)| *id)
        .collect();
    ids.into_iter().for_each(|id| wait_while(id, |_| true));
}

/// Does not wait if the task is the caller's own, or is itself waiting for the caller's.
fn wait_while(id: BayouTask, busy: impl Fn(&Task) -> bool) {
    let (own, mut tasks) = (OWN_TASK.try_with(std::cell::Cell::get).ok().flatten(), lock(&TASKS));
    if std::iter::successors(Some(id), |id| tasks.get(id)?.waits_for).any(|id| Some(id) == own) {
        return;
    }
    let note = |tasks: &mut BTreeMap<_, Task>, waits_for| {
        own.and_then(|own| tasks.get_mut(&own)).map(|own| own.waits_for = waits_for)
    };
    note(&mut tasks, Some(id));
    tasks = TASK_CHANGED
        .wait_while(tasks, |tasks| tasks.get(&id).is_some_and(&busy))
        .unwrap_or_else(PoisonError::into_inner);
    note(&mut tasks, None);
}
