//! Splits SQL into tokens with `sqlite3-parser`'s tokenizer.
//!
//! That crate's grammar is not used: its tree has no positions for messages, no text to name a
//! column by, no paths longer than three names and no bound on nesting.

use sqlite3_parser::lexer::Splitter;
use sqlite3_parser::lexer::sql::{Error as LexError, TokenType, Tokenizer};

use crate::row::text::place;
use crate::{Error, Result};

/// The words that SQLite does not take as bare names.
const RESERVED: &str = "ADD ALL ALTER AND AS AUTOINCREMENT BETWEEN CASE CHECK COLLATE COMMIT \
    CONSTRAINT CREATE DEFAULT DEFERRABLE DELETE DISTINCT DROP ELSE ESCAPE EXCEPT EXISTS FOREIGN \
    FROM GROUP HAVING IN INDEX INSERT INTERSECT INTO IS ISNULL JOIN LIMIT NOT NOTHING NOTNULL NULL \
    ON OR ORDER PRIMARY REFERENCES RETURNING SELECT SET TABLE THEN TO TRANSACTION UNION UNIQUE \
    UPDATE USING VALUES WHEN WHERE";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// A bare name or a keyword.
    Word,
    QuotedName,
    String,
    Number,
    Blob,
    Param,
    Symbol,
    End,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Lexeme<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
    is_keyword: bool,
}

impl Lexeme<'_> {
    /// Whether this is the given keyword or symbol.
    pub(super) fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub(super) fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub(super) fn is_reserved(&self) -> bool {
        self.is_keyword
            && RESERVED
                .as_bytes()
                .split(|&byte| byte == b' ')
                .any(|word| word.eq_ignore_ascii_case(self.text.as_bytes()))
    }

    pub(super) fn is_name(&self) -> bool {
        self.kind == Kind::QuotedName || (self.kind == Kind::Word && !self.is_reserved())
    }

    /// The text without its quotes, if it has any.
    pub(super) fn content(&self) -> String {
        if !matches!(self.kind, Kind::QuotedName | Kind::String) {
            return self.text.to_owned();
        }
        let (quote, inner) = (&self.text[..1], &self.text[1..self.text.len() - 1]);
        if quote == "[" { inner.to_owned() } else { inner.replace(&quote.repeat(2), quote) }
    }
}

/// The tokens of `sql`, the last of which is [`Kind::End`].
pub(super) fn split(sql: &str) -> Result<Vec<Lexeme<'_>>> {
    let mut tokenizer = Tokenizer::new();
    let (mut tokens, mut start) = (Vec::new(), 0);
    while start < sql.len() {
        let (found, length) = tokenizer
            .split(&sql.as_bytes()[start..])
            .map_err(|error| error_at(sql, start, describe(&error)))?;
        if let Some((_, token_type)) = found {
            let text = &sql[start..start + length];
            let kind = kind_of(token_type, text);
            let is_keyword = kind == Kind::Word && token_type != TokenType::TK_ID;
            tokens.push(Lexeme { kind, text, start, is_keyword });
        }
        start += length;
    }
    tokens.push(Lexeme { kind: Kind::End, text: "", start, is_keyword: false });
    Ok(tokens)
}

fn kind_of(token_type: TokenType, text: &str) -> Kind {
    match token_type {
        TokenType::TK_STRING => Kind::String,
        TokenType::TK_INTEGER | TokenType::TK_FLOAT => Kind::Number,
        TokenType::TK_BLOB => Kind::Blob,
        TokenType::TK_VARIABLE => Kind::Param,
        TokenType::TK_ID if text.starts_with(['"', '`', '[']) => Kind::QuotedName,
        TokenType::TK_ID => Kind::Word,
        _ if text.starts_with(char::is_alphabetic) => Kind::Word,
        _ => Kind::Symbol,
    }
}

fn describe(error: &LexError) -> &'static str {
    match error {
        LexError::UnterminatedLiteral(_) => "this quote is never closed",
        LexError::UnterminatedBracket(_) => "this bracket is never closed",
        LexError::UnterminatedBlockComment(_) => "this comment is never closed",
        LexError::BadNumber(_) | LexError::MalformedHexInteger(_) => "this number is malformed",
        LexError::MalformedBlobLiteral(_) => "a blob is not supported",
        _ => "this character has no meaning here",
    }
}

pub(super) fn error_at(sql: &str, at: usize, cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("bad SQL at {}: {cause}", place(sql, at)))
}
