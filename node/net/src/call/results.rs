//! How a handler gives its results.

use std::marker::PhantomData;

use bayou_core::{Error, Result};
use serde::Serialize;

/// Takes each result as JSON text. It may block, to slow a long result down; an error stops it.
pub type Sink<'a> = &'a mut (dyn FnMut(String) -> Result<()> + Send);

/// How many results a request gives.
#[derive(Clone, Copy, PartialEq)]
pub enum Count {
    /// None.
    Nothing,
    /// One.
    One,
    /// Any number.
    List,
    /// More and more, until the caller stops listening.
    Stream,
}

/// A sink that takes only the type of result that its request declares.
pub(super) struct Results<'a, T>(Sink<'a>, PhantomData<fn(T)>);

impl<'a, T: Serialize> Results<'a, T> {
    pub(super) fn new(sink: Sink<'a>) -> Self {
        Self(sink, PhantomData)
    }

    pub(super) fn give(&mut self, result: T) -> Result<()> {
        (self.0)(serde_json::to_string(&result).map_err(Error::failed)?)
    }

    pub(super) fn give_each(&mut self, results: impl IntoIterator<Item = T>) -> Result<()> {
        results.into_iter().try_for_each(|result| self.give(result))
    }

    /// For a result that is JSON text already, which serializing would read through once more.
    pub(super) fn give_text(&mut self, result: T) -> Result<()>
    where
        T: Into<String>,
    {
        (self.0)(result.into())
    }
}
