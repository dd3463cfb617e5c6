//! Bounds the time that Rhai takes to parse a procedure, by watching its tokens.
//!
//! The parser compares each variable, parameter and map key with the earlier ones, so these need
//! limits of their own that act before it has read them all.

use std::cell::RefCell;

use rhai::{Position, Token};

use super::position::placed;
use crate::limits::NAME_BYTES;
use crate::{Error, Result};

const TOKENS: u64 = 16_000;
const VARIABLES: u64 = 256;
const FIELDS: u64 = 1024;
const PARAMETERS: u64 = 16;

thread_local! {
    static COUNTS: RefCell<Counts> = RefCell::default();
}

#[derive(Default)]
struct Counts {
    tokens: u64,
    variables: u64,
    fields: u64,
    /// Between `fn` and `)`, the names so far: the function's own and its parameters.
    signature_names: Option<u64>,
    follows_arrow: bool,
    /// The first limit that the source broke.
    excess: Option<Error>,
}

/// What `parse` makes of `source`, and the price of compiling it.
pub(super) fn limited<T>(source: &str, parse: impl FnOnce() -> T) -> Result<(T, u64)> {
    COUNTS.take();
    let parsed = parse();
    let Counts { tokens, variables, fields, excess, .. } = COUNTS.take();
    let units = 50 * source.len() as u64 + tokens * (800 + 4 * variables) + 8 * fields * fields;
    excess.map_or(Ok((parsed, units)), Err)
}

/// Counts a token. Once a limit is broken, the parser sees the end of the source.
pub(super) fn admit(token: Token, position: Position) -> Token {
    COUNTS.with_borrow_mut(|counts| {
        if counts.excess.is_none() {
            counts.excess = counts.count(&token).err().map(|error| placed(error, position));
        }
        if counts.excess.is_some() { Token::EOF } else { token }
    })
}

impl Counts {
    fn count(&mut self, token: &Token) -> Result<()> {
        match token {
            // Rhai's parser would keep it in scope, and then misplace every other variable.
            Token::Let | Token::Const if self.follows_arrow => {
                return Err(Error::invalid("a declaration after `=>` needs braces"));
            }
            Token::Let | Token::Const => add(&mut self.variables, VARIABLES, "variables")?,
            Token::Colon => add(&mut self.fields, FIELDS, "fields in map literals")?,
            Token::Fn => self.signature_names = Some(0),
            Token::RightParen | Token::Unit => self.signature_names = None,
            Token::Identifier(name) if name.len() > NAME_BYTES => {
                return Err(Error::invalid(format!("a name takes more than {NAME_BYTES} bytes")));
            }
            Token::Identifier(_) if let Some(names) = &mut self.signature_names => {
                if *names > PARAMETERS {
                    let message = format!("a `fn` takes at most {PARAMETERS} parameters");
                    return Err(Error::invalid(message));
                }
                *names += 1;
            }
            _ => {}
        }
        self.follows_arrow = matches!(token, Token::DoubleArrow);
        add(&mut self.tokens, TOKENS, "tokens")
    }
}

fn add(count: &mut u64, limit: u64, what: &str) -> Result<()> {
    *count += 1;
    if *count > limit {
        return Err(Error::invalid(format!("the procedure has more than {limit} {what}")));
    }
    Ok(())
}
