//! Keeps the language the same whichever of Rhai's features an app turns on.
//!
//! Cargo builds one Rhai for Bayou and the app, with the features of both, and we cannot test for
//! them with `cfg`. Two of them change how source is read:
//!
//! - `metadata` makes tokens of `///` and `/** */`, and refuses them except before a `fn`.
//! - `unicode-xid-ident` allows names that are not ASCII.
//!
//! So Rhai is given source that has neither. Each char is replaced by exactly one other, which keeps
//! every line and column. This is done in every build, so that all replicas take the same path.

use std::cell::Cell;

use rhai::{AST, Engine, InputStream, LexError, ParseError, Position, Token, TokenizeState};

// The other features that would change results take away something that we call.
const _: () = assert!(size_of::<rhai::FLOAT>() == 8, "Bayou cannot use Rhai with `f32_float`");
const _: () = assert!(size_of::<Position>() > 0, "Bayou cannot use Rhai with `no_position`");

/// Not ASCII, and part of no name under any feature.
const STAND_IN: char = char::REPLACEMENT_CHARACTER;

thread_local! {
    /// What [`STAND_IN`] replaced in the source that is being parsed.
    static STRAY: Cell<Option<char>> = const { Cell::new(None) };
}

/// `engine` must pass its tokens through [`restore`].
pub(super) fn parse(engine: &Engine, source: &str) -> Result<AST, ParseError> {
    let mut scanner = Scanner { chars: source.chars().collect(), at: 0 };
    STRAY.set(scanner.make_plain());
    engine.compile(String::from_iter(scanner.chars))
}

/// Lets a syntax error name the char that the author wrote.
pub(super) fn restore(mut token: Token) -> Token {
    if let Token::LexError(error) = &mut token
        && let LexError::UnexpectedInput(text) = &mut **error
        && text.starts_with(STAND_IN)
        && let Some(stray) = STRAY.take()
    {
        *text = stray.into();
    }
    token
}

/// Feeds Rhai's own tokenizer, which alone knows where each kind of string ends.
struct Scanner {
    chars: Vec<char>,
    at: usize,
}

impl Scanner {
    /// Makes every comment an ordinary one, up to the first char that is neither ASCII nor in a
    /// string or comment. Parsing will end at that char, which is replaced and returned.
    fn make_plain(&mut self) -> Option<char> {
        let mut state = TokenizeState { include_comments: true, ..TokenizeState::default() };
        // For each open brace, whether it is that of a `${`.
        let mut braces = Vec::new();
        let mut interpolates = false;
        while self.at < self.chars.len() {
            if state.is_within_text_terminated_by.is_none() {
                self.prepare_token();
            }
            let (token, _) = rhai::get_next_token(self, &mut state, &mut { Position::START });
            match &token {
                Token::LeftBrace | Token::MapStart => braces.push(interpolates),
                Token::RightBrace if braces.pop() == Some(true) => {
                    state.is_within_text_terminated_by = Some("`".into());
                }
                Token::LexError(error)
                    if matches!(**error, LexError::UnexpectedInput(_))
                        && !self.chars[self.at - 1].is_ascii() =>
                {
                    return Some(std::mem::replace(&mut self.chars[self.at - 1], STAND_IN));
                }
                _ => {}
            }
            interpolates = matches!(token, Token::InterpolatedString(_));
        }
        None
    }

    /// Moves to the next token, and blanks what would make it a doc comment.
    fn prepare_token(&mut self) {
        loop {
            match &mut self.chars[self.at..] {
                [space, ..] if space.is_ascii_whitespace() => self.at += 1,
                // Its second star also ends it.
                rest @ ['/', '*', '*', '/', ..] => rest[..4].fill(' '),
                ['/', '/', mark @ ('/' | '!'), ..] | ['/', '*', mark @ '*', ..] => *mark = ' ',
                _ => return,
            }
        }
    }
}

impl InputStream for Scanner {
    fn unget(&mut self, _: char) {
        self.at -= 1;
    }

    fn get_next(&mut self) -> Option<char> {
        self.peek_next().inspect(|_| self.at += 1)
    }

    fn peek_next(&mut self) -> Option<char> {
        self.chars.get(self.at).map(|&next| if next.is_ascii() { next } else { STAND_IN })
    }
}
