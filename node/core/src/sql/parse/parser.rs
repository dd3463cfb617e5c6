//! The parser's place among the tokens, and the errors that point at it.

use std::fmt::Display;

use crate::sql::expr::Select;
use crate::sql::tokens::{self, Kind, Lexeme};
use crate::{Error, Result};

pub(super) struct Parser<'a> {
    pub sql: &'a str,
    pub tokens: Vec<Lexeme<'a>>,
    pub at: usize,
    /// How many expressions are open.
    pub depth: usize,
    /// Where the parser is, if an aggregate would be out of place there.
    pub no_aggregates_in: Option<&'static str>,
    pub select: Select,
}

impl<'a> Parser<'a> {
    pub fn peek(&self) -> Lexeme<'a> {
        self.tokens[self.at]
    }

    pub fn peek_second(&self) -> Lexeme<'a> {
        *self.tokens.get(self.at + 1).unwrap_or(&self.tokens[self.at])
    }

    pub fn advance(&mut self) -> Lexeme<'a> {
        let token = self.peek();
        self.at += usize::from(token.kind != Kind::End);
        token
    }

    pub fn take(&mut self, text: &str) -> bool {
        let found = self.peek().is(text);
        self.at += usize::from(found);
        found
    }

    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.take(text) { Ok(()) } else { Err(self.expected(text)) }
    }

    pub fn error(&self, token: Lexeme<'_>, cause: impl Display) -> Error {
        tokens::error_at(self.sql, token.start, cause)
    }

    pub fn unsupported(&self, token: Lexeme<'_>, feature: &str) -> Error {
        self.error(token, format!("{feature} is not supported"))
    }

    /// The error for the next token, which names the feature that it begins if there is one.
    pub fn expected(&self, wanted: &str) -> Error {
        let token = self.peek();
        let upper = token.text.to_ascii_uppercase();
        let feature = match upper.as_str() {
            "GROUP" if self.peek_second().is("BY") => "GROUP BY",
            "SELECT" => "a subquery",
            "OFFSET" => "OFFSET without LIMIT (use LIMIT -1)",
            "DISTINCT" | "HAVING" | "WINDOW" | "UNION" | "INTERSECT" | "EXCEPT" | "CASE"
            | "EXISTS" | "COLLATE" | "JOIN" => &upper,
            "" => return self.error(token, format!("expected {wanted}, but the query ends")),
            _ => return self.error(token, format!("expected {wanted}, found {:.40}", token.text)),
        };
        self.unsupported(token, feature)
    }

    /// The same where a name could stand, so that a keyword may have been meant as one.
    pub fn expected_name(&self, wanted: &str) -> Error {
        let (error, token) = (self.expected(wanted), self.peek());
        if !token.is_reserved() {
            return error;
        }
        Error::invalid(format!("{error}; if it is a name, write \"{}\"", token.text))
    }
}
