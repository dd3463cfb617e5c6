//! Parses expressions by precedence climbing, with SQLite's precedences.

use super::parser::Parser;
use crate::limits::{NESTING, SOURCE_BYTES};
use crate::row::KEY_FIELD;
use crate::sql::expr::{Aggregate, Comparison, Expr, Function};
use crate::sql::scalar::{Arithmetic, Scalar};
use crate::sql::tokens::{Kind, Lexeme};
use crate::{Error, Result};

/// As many as a query of the longest size can list.
const MAX_PARAMS: usize = SOURCE_BYTES / 2;

/// How tightly an operator binds, loosest first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Precedence {
    Lowest,
    Or,
    And,
    Not,
    Equality,
    Ordering,
    Sum,
    Product,
    Sign,
}

#[derive(Clone, Copy)]
enum Operator {
    Or,
    And,
    Compare(Comparison),
    Arithmetic(Arithmetic),
    /// One that is made of keywords, such as `IS` or `NOT IN`.
    Test,
    Unsupported,
}

/// An expression and the height of its tree.
struct Tree {
    expr: Expr,
    height: usize,
}

impl Tree {
    fn leaf(expr: Expr) -> Self {
        Self { expr, height: 1 }
    }

    fn of<const N: usize>(operands: [Self; N], make: impl FnOnce(Box<[Expr; N]>) -> Expr) -> Self {
        let height = operands.iter().map(|operand| operand.height).max().unwrap_or(0) + 1;
        Self { expr: make(Box::new(operands.map(|operand| operand.expr))), height }
    }

    fn of_list(operands: Vec<Self>, make: fn(Vec<Expr>) -> Expr) -> Self {
        let height = operands.iter().map(|operand| operand.height).max().unwrap_or(0) + 1;
        Self { expr: make(operands.into_iter().map(|operand| operand.expr).collect()), height }
    }

    fn wrap(self, make: impl FnOnce(Box<Expr>) -> Expr) -> Self {
        Self { expr: make(Box::new(self.expr)), height: self.height + 1 }
    }

    fn negated_if(self, negated: bool) -> Self {
        if negated { self.wrap(Expr::Not) } else { self }
    }
}

fn operator(token: Lexeme<'_>) -> Option<(Precedence, Operator)> {
    const TESTS: &[&str] =
        &["IS", "NOT", "IN", "BETWEEN", "LIKE", "ISNULL", "NOTNULL", "GLOB", "REGEXP", "MATCH"];
    Some(match token.text {
        "=" | "==" => (Precedence::Equality, Operator::Compare(Comparison::Equal)),
        "!=" | "<>" => (Precedence::Equality, Operator::Compare(Comparison::NotEqual)),
        "<" => (Precedence::Ordering, Operator::Compare(Comparison::Less)),
        "<=" => (Precedence::Ordering, Operator::Compare(Comparison::LessOrEqual)),
        ">" => (Precedence::Ordering, Operator::Compare(Comparison::Greater)),
        ">=" => (Precedence::Ordering, Operator::Compare(Comparison::GreaterOrEqual)),
        "+" => (Precedence::Sum, Operator::Arithmetic(Arithmetic::Add)),
        "-" => (Precedence::Sum, Operator::Arithmetic(Arithmetic::Subtract)),
        "*" => (Precedence::Product, Operator::Arithmetic(Arithmetic::Multiply)),
        "/" => (Precedence::Product, Operator::Arithmetic(Arithmetic::Divide)),
        "%" => (Precedence::Product, Operator::Arithmetic(Arithmetic::Remainder)),
        "||" | "->" | "->>" | "&" | "|" | "<<" | ">>" => (Precedence::Sign, Operator::Unsupported),
        _ if token.is("OR") => (Precedence::Or, Operator::Or),
        _ if token.is("AND") => (Precedence::And, Operator::And),
        _ if token.is_any(TESTS) => (Precedence::Equality, Operator::Test),
        _ => return None,
    })
}

impl Parser<'_> {
    pub(super) fn expression(&mut self) -> Result<Expr> {
        Ok(self.above(Precedence::Lowest)?.expr)
    }

    /// An expression whose operators all bind more tightly than `floor`.
    fn above(&mut self, floor: Precedence) -> Result<Tree> {
        if self.depth == NESTING {
            return Err(self.too_deep());
        }
        self.depth += 1;
        let mut tree = self.prefix()?;
        while tree.height <= NESTING {
            let Some((level, operator)) = operator(self.peek()).filter(|found| found.0 > floor)
            else {
                self.depth -= 1;
                return Ok(tree);
            };
            tree = self.infix(tree, level, operator)?;
        }
        Err(self.too_deep())
    }

    fn too_deep(&self) -> Error {
        let cause = format!("the expression is nested too deeply; the limit is {NESTING} levels");
        self.error(self.peek(), cause)
    }

    fn infix(&mut self, left: Tree, level: Precedence, operator: Operator) -> Result<Tree> {
        let token = self.advance();
        match operator {
            Operator::Or => self.chain(left, "OR", level, Expr::Or),
            Operator::And => self.chain(left, "AND", level, Expr::And),
            Operator::Compare(how) => {
                Ok(Tree::of([left, self.above(level)?], |both| Expr::Compare(how, both)))
            }
            Operator::Arithmetic(how) => {
                Ok(Tree::of([left, self.above(level)?], |both| Expr::Arithmetic(how, both)))
            }
            Operator::Test => self.test(left, token),
            Operator::Unsupported => Err(self.unsupported_operator(token)),
        }
    }

    fn unsupported_operator(&self, token: Lexeme<'_>) -> Error {
        self.unsupported(token, &format!("the operator {}", token.text.to_ascii_uppercase()))
    }

    /// A run of `AND` or of `OR` is one node, so that its length does not count as nesting.
    fn chain(
        &mut self,
        first: Tree,
        word: &str,
        level: Precedence,
        make: fn(Vec<Expr>) -> Expr,
    ) -> Result<Tree> {
        let mut operands = vec![first, self.above(level)?];
        while self.take(word) {
            operands.push(self.above(level)?);
        }
        Ok(Tree::of_list(operands, make))
    }

    fn test(&mut self, left: Tree, first: Lexeme<'_>) -> Result<Tree> {
        if first.is("IS") {
            let negated = self.take("NOT");
            return Ok(
                Tree::of([left, self.above(Precedence::Equality)?], Expr::Is).negated_if(negated)
            );
        }
        let negated = first.is("NOT");
        let negatable = ["NULL", "IN", "BETWEEN", "LIKE", "GLOB", "REGEXP", "MATCH"];
        if negated && !self.peek().is_any(&negatable) {
            return Err(self.expected("IN, BETWEEN, LIKE or NULL"));
        }
        let word = if negated { self.advance() } else { first };
        let tree = match word {
            _ if word.is("IN") => self.in_list(left)?,
            _ if word.is("BETWEEN") => self.between(left)?,
            _ if word.is("LIKE") => self.like(left)?,
            _ if word.is_any(&["NULL", "ISNULL", "NOTNULL"]) => {
                Tree::of([left, Tree::leaf(Expr::Literal(Scalar::Null))], Expr::Is)
            }
            _ => return Err(self.unsupported_operator(word)),
        };
        Ok(tree.negated_if(negated || word.is("NOTNULL")))
    }

    fn between(&mut self, value: Tree) -> Result<Tree> {
        let low = self.above(Precedence::And)?;
        self.expect("AND")?;
        Ok(Tree::of([value, low, self.above(Precedence::Equality)?], Expr::Between))
    }

    fn like(&mut self, text: Tree) -> Result<Tree> {
        let mut operands = vec![text, self.above(Precedence::Equality)?];
        if self.take("ESCAPE") {
            // Known now, so that no row can raise an error that depends on the order of a scan.
            let (token, escape) = (self.peek(), self.above(Precedence::Equality)?);
            if !matches!(&escape.expr, Expr::Literal(Scalar::Text(t)) if t.chars().count() == 1) {
                return Err(self.error(token, "ESCAPE takes one character in single quotes"));
            }
            operands.push(escape);
        }
        Ok(Tree::of_list(operands, Expr::Like))
    }

    fn in_list(&mut self, value: Tree) -> Result<Tree> {
        self.expect("(")?;
        let mut items = Vec::new();
        while !self.take(")") {
            if !items.is_empty() && !self.take(",") {
                return Err(self.expected("a comma or )"));
            }
            items.push(self.above(Precedence::Lowest)?);
        }
        if !items.iter().all(|item| item.expr.is_constant()) {
            items.insert(0, value);
            return Ok(Tree::of_list(items, Expr::InList));
        }
        let set = self.select.sets.len();
        self.select.sets.push(items.into_iter().map(|item| item.expr).collect());
        Ok(value.wrap(|value| Expr::InSet(value, set)))
    }

    fn prefix(&mut self) -> Result<Tree> {
        let token = self.peek();
        if self.take("NOT") {
            return Ok(self.above(Precedence::Not)?.wrap(Expr::Not));
        }
        if self.take("-") {
            return self.negation();
        }
        if self.take("+") {
            let operand = self.above(Precedence::Sign)?;
            let is_literal = matches!(operand.expr, Expr::Literal(_));
            return Ok(if is_literal { operand } else { operand.wrap(Expr::Plus) });
        }
        if self.take("(") {
            let inner = self.above(Precedence::Lowest)?;
            if self.peek().is(",") {
                return Err(self.unsupported(token, "a row value"));
            }
            self.expect(")")?;
            return Ok(inner);
        }
        if token.is_name() && self.peek_second().is("(") {
            return self.call();
        }
        self.atom().map(Tree::leaf)
    }

    fn negation(&mut self) -> Result<Tree> {
        let from = self.at;
        let operand = self.above(Precedence::Sign)?;
        let mut written = self.tokens[from..self.at].iter().filter(|t| !t.is_any(&["(", ")", "+"]));
        // The sign is part of a number, or the least integer could not be written.
        if let (Some(&number), None) = (written.next(), written.next())
            && number.kind == Kind::Number
        {
            return self.number(number, "-").map(Tree::leaf);
        }
        let zero = Tree::leaf(Expr::Literal(Scalar::Integer(0)));
        Ok(Tree::of([zero, operand], |both| Expr::Arithmetic(Arithmetic::Subtract, both)))
    }

    fn atom(&mut self) -> Result<Expr> {
        let token = self.peek();
        let atom = match token.kind {
            Kind::Number => self.number(token, "")?,
            Kind::String => Expr::Literal(Scalar::Text(token.content().into())),
            Kind::Param => self.param(token)?,
            Kind::Blob => return Err(self.unsupported(token, "a blob")),
            _ if token.is("~") => return Err(self.unsupported_operator(token)),
            _ if token.is("NULL") => Expr::Literal(Scalar::Null),
            _ if token.is_any(&["TRUE", "FALSE"]) => Expr::Boolean(token.is("TRUE")),
            _ if token.is_any(&["CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP"]) => {
                return Err(self.unsupported(token, &token.text.to_ascii_uppercase()));
            }
            _ if token.is_name() => return self.field(),
            _ => return Err(self.expected_name("an expression")),
        };
        self.advance();
        Ok(atom)
    }

    fn number(&self, token: Lexeme<'_>, sign: &str) -> Result<Expr> {
        let digits = token.text.replace('_', "").to_ascii_lowercase();
        let Some(hex) = digits.strip_prefix("0x") else {
            return Ok(Expr::Literal(Scalar::Text(format!("{sign}{digits}").into()).to_number()));
        };
        let bits = u64::from_str_radix(hex, 16).ok().map(u64::cast_signed);
        bits.and_then(|bits| if sign.is_empty() { Some(bits) } else { bits.checked_neg() })
            .map(|integer| Expr::Literal(Scalar::Integer(integer)))
            .ok_or_else(|| self.error(token, "this number does not fit 64 bits"))
    }

    fn param(&mut self, token: Lexeme<'_>) -> Result<Expr> {
        let number = match token.text.strip_prefix('?') {
            None => return Err(self.unsupported(token, "a named parameter (use ?)")),
            Some("") => self.select.params + 1,
            Some(digits) => digits.parse().unwrap_or(0),
        };
        if !(1..=MAX_PARAMS).contains(&number) {
            return Err(self.error(token, format!("parameters go from ?1 to ?{MAX_PARAMS}")));
        }
        self.select.params = self.select.params.max(number);
        Ok(Expr::Param(number - 1))
    }

    fn field(&mut self) -> Result<Expr> {
        let mut path = vec![self.advance().content()];
        while self.take(".") {
            if path.len() == NESTING {
                return Err(self.too_deep());
            }
            match self.peek().kind {
                Kind::Word | Kind::QuotedName => path.push(self.advance().content()),
                _ => return Err(self.expected("the name of a nested field")),
            }
        }
        Ok(if path == [KEY_FIELD] { Expr::Key } else { Expr::Field(self.select.fields.add(path)) })
    }

    fn call(&mut self) -> Result<Tree> {
        let name = self.advance();
        let function = match name.content().to_ascii_lowercase().as_str() {
            "count" => Function::Count,
            "sum" => Function::Sum,
            "avg" => Function::Avg,
            "min" => Function::Min,
            "max" => Function::Max,
            "cast" => return Err(self.unsupported(name, "CAST")),
            other => return Err(self.unsupported(name, &format!("the function {other:.40}()"))),
        };
        if let Some(place) = self.no_aggregates_in.replace("another aggregate") {
            return Err(self.error(name, format!("an aggregate cannot be used in {place}")));
        }
        self.expect("(")?;
        let counts_rows = function == Function::Count && (self.take("*") || self.peek().is(")"));
        let argument = if counts_rows { Expr::Boolean(true) } else { self.expression()? };
        if self.peek().is(",") {
            return Err(self.unsupported(name, &format!("{}() with several arguments", name.text)));
        }
        self.expect(")")?;
        let (next, after) = (self.peek(), self.peek_second());
        if next.is_any(&["OVER", "FILTER"]) && (after.is("(") || after.is_name()) {
            return Err(self.unsupported(next, &next.text.to_ascii_uppercase()));
        }
        self.no_aggregates_in = None;
        self.select.aggregates.push(Aggregate { function, argument });
        Ok(Tree::leaf(Expr::Aggregate(self.select.aggregates.len() - 1)))
    }
}
