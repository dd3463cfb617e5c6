//! What a running procedure is lent, and the price of its work.

use std::rc::Rc;

use rhai::{Dynamic, Engine, EvalAltResult, ImmutableString, Scope};
use scoped_tls_hkt::{ReborrowMut, scoped_thread_local};

use super::compiled::{Body, Compiled};
use super::merge_data::MergeData;
use crate::budget::Budget;
use crate::{Error, limits};

/// Prices in budget units. Replicas must agree on them: a change is a change of protocol.
///
/// Whatever takes memory costs more than a unit for each byte, so the budget bounds memory too.
pub(super) mod cost {
    /// One of Rhai's operations.
    pub const STEP: u64 = 110;
    /// A call of a function, operator or guard.
    pub const CALL: u64 = 150;
    /// Entering a `fn` of the procedure.
    pub const FUNCTION: u64 = 3000;
    /// Making an error, or catching one.
    pub const ERROR: u64 = 4000;
    /// A call on the data, beyond what the data charges.
    pub const DATA_CALL: u64 = 1000;
    /// Making or copying an array, without its items.
    pub const ARRAY: u64 = 150;
    pub const ITEM: u64 = 80;
    /// Making or copying a map, without its entries. Its first node has room for eleven.
    pub const MAP: u64 = 600;
    pub const ENTRY: u64 = 150;
    /// Making a string, without its bytes.
    pub const STRING: u64 = 100;
    pub const NEW_BYTE: u64 = 3;
    /// Looking at a value, as to compare it.
    pub const VISIT: u64 = 50;
    /// A byte that is searched, decoded or escaped.
    pub const SCANNED_BYTE: u64 = 13;
    /// A byte of JSON that is parsed.
    pub const JSON_BYTE: u64 = 6;
    /// Turning one value into JSON.
    pub const EXPORT: u64 = 150;
    /// A byte of a map's key, which a look-up compares with many others.
    pub const KEY_BYTE: u64 = 4;

    /// Finding a place in a map of this size, beyond [`ENTRY`]: its tree is deeper.
    pub fn depth(entries: usize) -> u64 {
        25 * u64::from((entries / 8).checked_ilog2().unwrap_or(0))
    }

    /// Dividing a float or turning it to or from decimal takes longer the further it is from one.
    pub fn float(number: f64) -> u64 {
        let exponent = (number.to_bits() >> 52) & 0x7ff;
        if number == 0.0 { 100 } else { 200 + 10 * exponent.abs_diff(1023) }
    }
}

/// Nesting of a procedure's values: any row, with room for a few arrays or maps around it.
pub(super) const VALUE_NESTING: usize = limits::NESTING + 8;

/// Nesting of statements, expressions and calls in progress, which bounds the stack.
pub(super) const STACK_LEVELS: usize = 128;

scoped_thread_local!(static mut LENT: for<'a> Sandbox<'a>);

/// Everything outside the procedure that its functions can reach.
pub(super) struct Sandbox<'a> {
    pub engine: &'a Engine,
    pub data: &'a mut dyn MergeData,
    pub budget: &'a mut Budget,
    pub tally: &'a mut Tally,
}

/// What is known of one run so far.
pub(super) struct Tally {
    /// The error that is ending the run.
    pub fatal: Option<Error>,
    /// No string is longer than this many bytes.
    pub longest_string: usize,
    /// The most of [`STACK_LEVELS`] that the body and the calls in progress can use.
    pub depth: usize,
    pub procedure: Rc<Compiled>,
    /// Tells a panic in the data from one in Rhai.
    pub in_data: bool,
}

/// Why a function gave no value.
pub(super) enum Stop {
    /// It does not take arguments of these types. The procedure may catch this.
    WrongTypes,
    /// The procedure may catch this.
    Mistake(String),
    /// An error passing out of one of the procedure's own functions.
    Raised(Box<EvalAltResult>),
    /// Ends the run.
    Fatal(Error),
}

pub(super) type CallResult<T = Dynamic> = Result<T, Stop>;

impl Sandbox<'_> {
    /// Runs `body`. Meanwhile this is the sandbox that [`Sandbox::with_lent`] finds.
    pub fn evaluate(
        &mut self,
        body: &Body,
        scope: &mut Scope,
    ) -> Result<Dynamic, Box<EvalAltResult>> {
        let engine = self.engine;
        LENT.set(self.reborrow_mut(), || engine.eval_ast_with_scope(scope, &body.ast))
    }

    pub fn with_lent<T>(work: impl FnOnce(&mut Sandbox) -> T) -> T {
        LENT.with(|mut sandbox| work(&mut sandbox))
    }

    pub fn with_data<T>(
        &mut self,
        work: impl FnOnce(&mut dyn MergeData, &mut Budget) -> crate::Result<T>,
    ) -> CallResult<T> {
        self.tally.in_data = true;
        let result = work(self.data, self.budget);
        self.tally.in_data = false;
        Ok(result?)
    }

    pub fn spend(&mut self, units: u64) -> CallResult<()> {
        Ok(self.budget.spend(units)?)
    }

    pub fn spend_each(&mut self, count: usize, units: u64) -> CallResult<()> {
        self.spend((count as u64).saturating_mul(units))
    }

    /// Pays for a string before it is made.
    pub fn spend_on_string(&mut self, bytes: usize) -> CallResult<()> {
        self.note_string(bytes);
        self.spend(cost::STRING)?;
        self.spend_each(bytes, cost::NEW_BYTE)
    }

    pub fn note_string(&mut self, bytes: usize) {
        self.tally.longest_string = self.tally.longest_string.max(bytes);
    }

    pub fn string(&mut self, text: &str) -> CallResult {
        self.spend_on_string(text.len())?;
        Ok(ImmutableString::from(text).into())
    }

    /// Pays for a copy of `value`, and ends the run if it is nested too deeply.
    pub fn spend_on_copy(&mut self, value: &Dynamic) -> CallResult<()> {
        self.spend_on_nested_copy(value, VALUE_NESTING)
    }

    pub fn copy(&mut self, value: &Dynamic) -> CallResult {
        self.spend_on_copy(value)?;
        Ok(value.clone())
    }

    /// A copy shares its strings with the original, but not its maps' keys.
    fn spend_on_nested_copy(&mut self, value: &Dynamic, room: usize) -> CallResult<()> {
        if let Ok(items) = value.as_array_ref() {
            let room = descend(room)?;
            self.spend(cost::ARRAY + cost::ITEM * items.len() as u64)?;
            for item in items.iter() {
                self.spend_on_nested_copy(item, room)?;
            }
        } else if let Ok(map) = value.as_map_ref() {
            let room = descend(room)?;
            self.spend(cost::MAP)?;
            for (key, item) in map.iter() {
                self.spend_on_entry(key)?;
                self.spend_on_nested_copy(item, room)?;
            }
        } else if value.is_variant() {
            // Ranges and integers above `i64::MAX` are boxed twice.
            self.spend(cost::ARRAY)?;
        }
        Ok(())
    }

    /// Pays for finding, adding or copying a map's entry.
    pub fn spend_on_entry(&mut self, key: &str) -> CallResult<()> {
        self.spend(cost::ENTRY + cost::KEY_BYTE * key.len() as u64)
    }
}

impl<'a> ReborrowMut<'a> for Sandbox<'_> {
    type Result = Sandbox<'a>;

    fn reborrow_mut(&'a mut self) -> Sandbox<'a> {
        Sandbox { engine: self.engine, data: self.data, budget: self.budget, tally: self.tally }
    }
}

/// The room that is left one level further into a value.
pub(super) fn descend(room: usize) -> CallResult<usize> {
    room.checked_sub(1).ok_or_else(|| {
        Error::invalid(format!("a value is nested more than {VALUE_NESTING} levels deep")).into()
    })
}

impl Tally {
    pub fn new(procedure: Rc<Compiled>) -> Self {
        // No literal is longer than the source.
        let longest_string = procedure.source.len();
        Self { fatal: None, longest_string, depth: procedure.body.depth, procedure, in_data: false }
    }
}

impl Stop {
    pub fn mistake(message: impl ToString) -> Self {
        Self::Mistake(message.to_string())
    }

    pub fn into_error(self) -> Error {
        match self {
            Self::WrongTypes => Error::invalid("a value has the wrong type"),
            Self::Mistake(message) => Error::invalid(message),
            Self::Raised(error) => Error::invalid(error),
            Self::Fatal(error) => error,
        }
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

/// Rhai's accessors fail with the name of the type that they found.
impl From<&'static str> for Stop {
    fn from(_found: &'static str) -> Self {
        Self::WrongTypes
    }
}
