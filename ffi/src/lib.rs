//! Bayou's C ABI: a handful of functions that carry the JSON requests of `docs/requests.md`.

#![allow(unsafe_code, reason = "this crate is the one place for it")]

mod boundary;
mod handles;
mod link;
mod log;
mod task;

use std::ffi::{c_char, c_void};
use std::path::PathBuf;
use std::time::Duration;

use bayou::call::{Request, call};
use bayou::{DeviceKey, Error, Node, Options, StoreKey};
use futures::executor::block_on;
use serde::Deserialize;

use self::boundary::{Out, entry};
use self::handles::Handles;
use self::task::Callback;

/// `BAYOU_OK`, or what went wrong. From 1 to 6 these are the command line's exit codes.
pub type BayouStatus = i32;
/// Done.
pub const BAYOU_OK: BayouStatus = 0;
/// The disk or the network failed, data is damaged, or the node is suspended.
pub const BAYOU_FAILED: BayouStatus = 1;
/// An argument is null, stale or wrong. Nothing was changed.
pub const BAYOU_INVALID: BayouStatus = 2;
/// There is no such row, write or collection.
pub const BAYOU_NOT_FOUND: BayouStatus = 3;
/// The replica is behind the session. Nothing was read or written.
pub const BAYOU_BEHIND: BayouStatus = 4;
/// A certificate is missing, expired or revoked, or lacks a right; or the store key is missing or wrong.
pub const BAYOU_UNAUTHORIZED: BayouStatus = 5;
/// The commits that the session saw were replaced. Start a new session.
pub const BAYOU_REPLACED: BayouStatus = 6;
/// Only ever given to a callback: this is one result, and it will be called again.
pub const BAYOU_MORE: BayouStatus = -1;

/// The size of a device key, and of a store key.
pub const BAYOU_KEY_BYTES: usize = 32;

/// An open node. Never 0.
pub type BayouNode = u64;
/// A request that runs in the background. Never 0.
pub type BayouTask = u64;
/// A byte stream to another device. Never 0.
pub type BayouLink = u64;

/// Gets each result of a task with `BAYOU_MORE`, and is then called one last time: with `BAYOU_OK`
/// and `{"session": token or null}`, or with a failure and `{"kind": ..., "message": ...}`, which
/// in a session has `"session"` too.
///
/// It runs on a thread of Bayou's, one call at a time for each task, and may call any function
/// here. `json` belongs to Bayou and lasts until it returns. It must not throw or `longjmp`.
pub type BayouCallback =
    Option<unsafe extern "C" fn(context: *mut c_void, status: BayouStatus, json: *const c_char)>;

/// Phones have little memory, and their flash is fast.
const DEFAULT_CACHE_BYTES: usize = 4 << 20;

static NODES: Handles<Node> = Handles::new("node");

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OpenOptions {
    dir: PathBuf,
    cache_dir: Option<PathBuf>,
    cache_bytes: Option<usize>,
    keep_log_bytes: Option<u64>,
    keep_log_secs: Option<u64>,
    #[serde(default)]
    erase_when_revoked: bool,
}

/// The library's version, such as `0.1.0`. The text is static; do not free it.
#[unsafe(no_mangle)]
pub extern "C" fn bayou_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Why the last call that failed on this thread failed; never null.
///
/// The text belongs to Bayou, and lasts until this thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn bayou_last_error() -> *const c_char {
    boundary::last_error()
}

/// The session's token after the last call that failed on this thread; null unless that was a `bayou_call`
/// in a session. A request that fails may still have read or written something, so go on with this token.
///
/// The text belongs to Bayou, and lasts until this thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn bayou_last_session() -> *const c_char {
    boundary::last_session()
}

/// Frees a reply of `bayou_call`. Null is allowed.
///
/// # Safety
/// `text` is null, or came from `bayou_call` and has not been freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_free(text: *mut c_char) {
    // SAFETY: the caller's promise is the one that `free_text` asks for.
    unsafe { boundary::free_text(text) }
}

/// Writes a new secret device key or store key into the caller's buffer, for the host to keep in its keychain.
///
/// # Safety
/// `key` is null, or has room for `BAYOU_KEY_BYTES`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_generate_key(key: *mut u8) -> BayouStatus {
    entry(|| {
        // SAFETY: the caller promises that much room.
        let key = unsafe { Out::new(key.cast::<[u8; BAYOU_KEY_BYTES]>(), "key") }?;
        key.set(DeviceKey::generate()?.seed());
        Ok(())
    })
}

/// Opens a node, making it if need be. Release it with `bayou_close`.
///
/// `options` is a JSON object: `dir`, and optionally `cache_dir` (a directory that backups leave
/// out), `cache_bytes` (4 MiB), `keep_log_bytes`, `keep_log_secs` and `erase_when_revoked`. `key` is
/// the device's key; if it is null, one is kept in `dir`.
///
/// # Safety
/// Each pointer is null or valid, and `key` has `BAYOU_KEY_BYTES`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_open(
    options: *const c_char,
    key: *const u8,
    node: *mut BayouNode,
) -> BayouStatus {
    // SAFETY: the caller's promise is the same, and the store key may be null.
    unsafe { bayou_open_encrypted(options, key, std::ptr::null(), node) }
}

/// As `bayou_open`, with the key that encrypts `dir`. A directory that is not encrypted yet becomes so.
///
/// If `store_key` is null, nothing is encrypted. If it is null or wrong for an encrypted directory,
/// this gives `BAYOU_UNAUTHORIZED` and changes nothing.
///
/// # Safety
/// Each pointer is null or valid, and each key has `BAYOU_KEY_BYTES`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_open_encrypted(
    options: *const c_char,
    key: *const u8,
    store_key: *const u8,
    node: *mut BayouNode,
) -> BayouStatus {
    entry(|| {
        // SAFETY: the caller promises that each is null or valid, and that the keys have that size.
        let (asked, key, store_key, node) = unsafe {
            (
                boundary::json::<OpenOptions>(options, "options")?,
                key.cast::<[u8; BAYOU_KEY_BYTES]>().as_ref(),
                store_key.cast::<[u8; BAYOU_KEY_BYTES]>().as_ref(),
                Out::new(node, "node")?,
            )
        };
        let mut options = Options::new(asked.dir)
            .cache_bytes(asked.cache_bytes.unwrap_or(DEFAULT_CACHE_BYTES))
            .erase_when_revoked(asked.erase_when_revoked);
        options = store_key
            .into_iter()
            .copied()
            .map(StoreKey::from_bytes)
            .fold(options, Options::store_key);
        options = key
            .into_iter()
            .map(|key| DeviceKey::from_seed(*key))
            .fold(options, Options::device_key);
        options = asked.cache_dir.into_iter().fold(options, Options::cache_dir);
        options = asked.keep_log_bytes.into_iter().fold(options, Options::keep_log_bytes);
        options = asked
            .keep_log_secs
            .into_iter()
            .map(Duration::from_secs)
            .fold(options, Options::keep_log_for);
        node.set(NODES.add(options.open()?));
        Ok(())
    })
}

/// Closes a node and frees its handle. Its links end, and each of its tasks gets its last callback
/// before this returns, so do not call it while holding a lock that a callback takes.
#[unsafe(no_mangle)]
pub extern "C" fn bayou_close(node: BayouNode) -> BayouStatus {
    entry(|| {
        NODES.remove(node)?.close();
        task::finish_all_of(node);
        Ok(())
    })
}

/// Closes every socket and file and releases the file lock, as an app must before it is suspended.
///
/// Until `bayou_resume`, requests fail and live queries wait. Links end.
#[unsafe(no_mangle)]
pub extern "C" fn bayou_suspend(node: BayouNode) -> BayouStatus {
    entry(|| NODES.get(node).map(|node| node.suspend()))
}

/// Opens a suspended node again, and serves as it did before. The port may differ.
#[unsafe(no_mangle)]
pub extern "C" fn bayou_resume(node: BayouNode) -> BayouStatus {
    entry(|| block_on(NODES.get(node)?.resume()))
}

/// Carries out a request and waits for it. `*reply` becomes `{"results": [...], "session": ...}`,
/// which the caller frees with `bayou_free`. For `watch` and `events`, use `bayou_start`.
///
/// # Safety
/// Each pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_call(
    node: BayouNode,
    request: *const c_char,
    reply: *mut *mut c_char,
) -> BayouStatus {
    let mut failed_session = None;
    let status = entry(|| {
        // SAFETY: the caller promises that each is null or valid.
        let (request, reply) =
            unsafe { (boundary::text(request, "request")?, Out::new(reply, "reply")?) };
        let (node, request) = (NODES.get(node)?, Request::parse(request)?);
        if request.operation.is_endless() {
            return Err(Error::invalid("this request never ends; use bayou_start"));
        }
        let mut results = Vec::new();
        let (done, session) = block_on(call(&node, request, &mut |result| {
            results.push(result);
            Ok(())
        }));
        done.inspect_err(|_| failed_session.clone_from(&session))?;
        let session = serde_json::Value::from(session);
        reply.set(
            boundary::c_text(format!(
                "{{\"results\":[{}],\"session\":{session}}}",
                results.join(",")
            ))
            .into_raw(),
        );
        Ok(())
    });
    if failed_session.is_some() {
        boundary::note_session(failed_session);
    }
    status
}

/// Starts a request in the background. The task frees itself after its last callback, or when it
/// is cancelled. `*task` is set before the first callback. If this fails, no callback is made.
///
/// # Safety
/// Each pointer is null or valid. `callback` and `context` may be used from any thread until the
/// last callback or `bayou_cancel` has returned.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_start(
    node: BayouNode,
    request: *const c_char,
    callback: BayouCallback,
    context: *mut c_void,
    task: *mut BayouTask,
) -> BayouStatus {
    entry(|| {
        // SAFETY: the caller makes each of the promises that these ask for.
        let (request, callback, task) = unsafe {
            (
                boundary::text(request, "request")?,
                Callback::new(callback, context)?,
                Out::new(task, "task")?,
            )
        };
        let (open, request) = (NODES.get(node)?, Request::parse(request)?);
        task::start(
            Some(node),
            callback,
            |id| task.set(id),
            async move |sink| call(&open, request, sink).await,
        )
    })
}

/// Stops a task. Once this returns, its callback is not running and never will again, unless this
/// was called from that callback, or from one that it is itself waiting to cancel.
///
/// A write that was under way may still be saved. Cancelling a task that has ended is harmless.
#[unsafe(no_mangle)]
pub extern "C" fn bayou_cancel(task: BayouTask) -> BayouStatus {
    entry(|| task::cancel(task))
}

/// Starts a task whose results are the log lines of every node, until it is cancelled:
/// `{"level": ..., "message": ...}`. `level` is 1 for errors, 2 for warnings too, 3 for information
/// and 4 for debugging. Lines hold no keys, tickets or rows. A callback that lags loses some.
///
/// # Safety
/// As for `bayou_start`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_start_log(
    level: i32,
    callback: BayouCallback,
    context: *mut c_void,
    task: *mut BayouTask,
) -> BayouStatus {
    entry(|| {
        // SAFETY: the caller makes each of the promises that these ask for.
        let (callback, task) =
            unsafe { (Callback::new(callback, context)?, Out::new(task, "task")?) };
        let listener = log::Listener::new(level)?;
        task::start(
            None,
            callback,
            |id| task.set(id),
            async move |sink| (listener.forward(sink).await, None),
        )
    })
}

/// Starts to sync over a byte stream that the host carries, such as a Bluetooth channel. Pump it
/// from two threads, with `bayou_link_receive` and `bayou_link_transmit`, and release it with
/// `bayou_link_close`.
///
/// `options` is a JSON object: `dialer`, true on exactly one of the two ends, and optionally `fast`
/// (it is as good as a LAN), `bluetooth` and `address` (both only shown in the status).
///
/// # Safety
/// Each pointer is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_link_open(
    node: BayouNode,
    options: *const c_char,
    link: *mut BayouLink,
) -> BayouStatus {
    entry(|| {
        // SAFETY: the caller promises that each is null or valid.
        let (options, link) =
            unsafe { (boundary::json(options, "options")?, Out::new(link, "link")?) };
        link.set(link::open(NODES.get(node)?, options)?);
        Ok(())
    })
}

/// Hands Bayou bytes that arrived from the other device. It copies them, and waits while it is behind.
///
/// # Safety
/// `bytes` is null, or has `length` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_link_receive(
    link: BayouLink,
    bytes: *const u8,
    length: usize,
) -> BayouStatus {
    // SAFETY: the caller promises that many bytes.
    entry(|| link::receive(link, unsafe { boundary::bytes(bytes, length) }?))
}

/// Waits for bytes to send to the other device, and copies at most `capacity` into the caller's
/// buffer. `*length` is 0 once the link has ended; if it ended for a fault, this fails instead.
///
/// # Safety
/// `buffer` is null, or has room for `capacity` bytes. `length` is null or valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn bayou_link_transmit(
    link: BayouLink,
    buffer: *mut u8,
    capacity: usize,
    length: *mut usize,
) -> BayouStatus {
    entry(|| {
        // SAFETY: the caller promises that much room, and that `length` is null or valid.
        let (buffer, length) =
            unsafe { (boundary::buffer(buffer, capacity)?, Out::new(length, "length")?) };
        let bytes = link::transmit(link, capacity)?;
        buffer[..bytes.len()].write_copy_of_slice(&bytes);
        length.set(bytes.len());
        Ok(())
    })
}

/// Ends a link and frees its handle. Calls that wait on it return.
#[unsafe(no_mangle)]
pub extern "C" fn bayou_link_close(link: BayouLink) -> BayouStatus {
    entry(|| link::close(link))
}
