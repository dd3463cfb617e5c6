//! Turns C's pointers into Rust's values, and Rust's errors and panics into statuses.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bayou::{Error, Result};
use serde::de::DeserializeOwned;

use crate::{BAYOU_OK, BayouStatus};

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
    static LAST_SESSION: RefCell<Option<CString>> = RefCell::default();
}

/// Wraps every exported function, so that no panic crosses into C.
pub(crate) fn entry(work: impl FnOnce() -> Result<()>) -> BayouStatus {
    let Err(error) = unpanicked(work) else { return BAYOU_OK };
    // This fails only while the thread is exiting, when nobody could ask for the message.
    let _ = LAST_ERROR.try_with(|last| last.replace(c_text(error.to_string())));
    note_session(None);
    error.kind().code().into()
}

/// Call this after [`entry`] has given a failure.
pub(crate) fn note_session(token: Option<String>) {
    let _ = LAST_SESSION.try_with(|last| last.replace(token.map(c_text)));
}

pub(crate) fn last_session() -> *const c_char {
    let token = LAST_SESSION.try_with(|last| last.borrow().as_ref().map(|token| token.as_ptr()));
    token.ok().flatten().unwrap_or(std::ptr::null())
}

pub(crate) fn unpanicked<R>(work: impl FnOnce() -> Result<R>) -> Result<R> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        Err(Error::failed(format!("a bug in Bayou: {}", text.unwrap_or("it panicked"))))
    })
}

pub(crate) fn last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// JSON escapes a zero byte, so only a message that quotes bad input can hold one.
pub(crate) fn c_text(text: String) -> CString {
    CString::new(text).unwrap_or_else(|error| {
        c_text(String::from_utf8_lossy(&error.into_vec()).replace('\0', "\\0"))
    })
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn null(name: &str) -> Error {
    Error::invalid(format!("`{name}` is null"))
}

/// # Safety
/// `text` is null, or came from `CString::into_raw` and has not been freed.
pub(crate) unsafe fn free_text(text: *mut c_char) {
    if !text.is_null() {
        // SAFETY: it is not null, so by the caller's promise it is a `CString` of ours.
        drop(unsafe { CString::from_raw(text) });
    }
}

/// # Safety
/// `text` is null, or ends with a zero byte and stays unchanged for `'a`.
pub(crate) unsafe fn text<'a>(text: *const c_char, name: &str) -> Result<&'a str> {
    if text.is_null() {
        return Err(null(name));
    }
    // SAFETY: it is not null, so by the caller's promise it is a C string.
    unsafe { CStr::from_ptr(text) }
        .to_str()
        .map_err(|error| Error::invalid(format!("`{name}` is not UTF-8: {error}")))
}

/// # Safety
/// As for [`text`].
pub(crate) unsafe fn json<T: DeserializeOwned>(json: *const c_char, name: &str) -> Result<T> {
    // SAFETY: the promise is passed on.
    serde_json::from_str(unsafe { text(json, name) }?)
        .map_err(|error| Error::invalid(error).at(format_args!("`{name}`")))
}

/// # Safety
/// `start` is null, or has `length` bytes that stay unchanged for `'a`.
pub(crate) unsafe fn bytes<'a>(start: *const u8, length: usize) -> Result<&'a [u8]> {
    check_slice(start, length, "bytes")?;
    // SAFETY: it is not null and not too long, and the caller promises the rest.
    Ok(unsafe { std::slice::from_raw_parts(start, length) })
}

/// # Safety
/// `start` is null, or has room for `capacity` bytes that nothing else uses for `'a`.
pub(crate) unsafe fn buffer<'a>(
    start: *mut u8,
    capacity: usize,
) -> Result<&'a mut [MaybeUninit<u8>]> {
    check_slice(start, capacity, "buffer")?;
    // SAFETY: it is not null and not too long, it may be uninitialised, and the caller promises the rest.
    Ok(unsafe { std::slice::from_raw_parts_mut(start.cast(), capacity) })
}

fn check_slice(start: *const u8, length: usize, name: &str) -> Result<()> {
    match isize::try_from(length) {
        _ if start.is_null() => Err(null(name)),
        Ok(_) => Ok(()),
        Err(_) => Err(Error::invalid(format!("`{name}` has an impossible length"))),
    }
}

/// Where an output goes. It is checked first and written last, so a failure leaves it untouched.
pub(crate) struct Out<T>(NonNull<T>);

impl<T> Out<T> {
    /// # Safety
    /// `place` is null, or can be written for as long as this lives.
    pub(crate) unsafe fn new(place: *mut T, name: &str) -> Result<Self> {
        NonNull::new(place).map(Self).ok_or_else(|| null(name))
    }

    pub(crate) fn set(self, value: T) {
        // SAFETY: `new` was promised that it can be written.
        unsafe { self.0.write_unaligned(value) }
    }
}
