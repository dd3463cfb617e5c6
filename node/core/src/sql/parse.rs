//! Parses the clauses of a `SELECT`, and refuses by name what the subset lacks.

mod expression;
mod parser;

use self::parser::Parser;
use super::expr::{Column, Expr, Select, SortBy, SortTerm};
use super::scalar::Scalar;
use super::tokens::{self, Kind, Lexeme};
use crate::Result;
use crate::limits::{SOURCE_BYTES, at_most, check_name};
use crate::row::text::write_string;

const JOIN_WORDS: &[&str] = &["JOIN", "INNER", "LEFT", "RIGHT", "FULL", "CROSS", "NATURAL"];

pub(super) fn select(sql: &str) -> Result<Select> {
    at_most("the query", sql.len(), SOURCE_BYTES)?;
    let tokens = tokens::split(sql)?;
    let select = Select { tokens: tokens.len(), ..Select::default() };
    let mut parser = Parser { sql, tokens, at: 0, depth: 0, no_aggregates_in: None, select };
    parser.statement()?;
    Ok(parser.select)
}

impl Parser<'_> {
    fn statement(&mut self) -> Result<()> {
        let first = self.peek();
        if !self.take("SELECT") {
            let others =
                "INSERT UPDATE DELETE REPLACE CREATE DROP ALTER WITH VALUES PRAGMA EXPLAIN";
            return Err(match others.split(' ').find(|word| first.is(word)) {
                Some(word) => self.error(first, format!("{word} is not supported, only SELECT")),
                None => self.expected("SELECT"),
            });
        }
        if !self.peek_second().is_any(&["FROM", ","]) {
            self.take("ALL");
        }
        self.columns()?;
        self.table()?;
        if self.take("WHERE") {
            self.no_aggregates_in = Some("WHERE");
            self.select.filter = Some(self.expression()?);
        }
        if self.take("ORDER") {
            self.order()?;
        }
        if self.take("LIMIT") {
            self.limit()?;
        }
        let ended = self.take(";");
        match self.peek().kind {
            Kind::End => Ok(()),
            _ if ended => Err(self.unsupported(self.peek(), "a second statement")),
            _ => Err(self.expected("the end of the query")),
        }
    }

    fn columns(&mut self) -> Result<()> {
        let mut reading_row = None;
        let mut has_star = false;
        loop {
            let first = self.peek();
            let column = if self.take("*") { Column::Star } else { self.named_column()? };
            let reads_row = match &column {
                Column::Star if has_star => return Err(self.error(first, "* is selected twice")),
                Column::Star => true,
                Column::Named { value, .. } => value.reads_row(),
            };
            has_star |= matches!(column, Column::Star);
            reading_row = reading_row.or(reads_row.then_some(first));
            self.select.columns.push(column);
            if !self.take(",") {
                break;
            }
        }
        match reading_row {
            Some(column) if !self.select.aggregates.is_empty() => {
                Err(self
                    .unsupported(column, "a plain column beside an aggregate (as with GROUP BY)"))
            }
            _ => Ok(()),
        }
    }

    fn named_column(&mut self) -> Result<Column> {
        let (first, from) = (self.peek(), self.at);
        let value = self.expression()?;
        let written = &self.tokens[from..self.at];
        let name = if matches!(value, Expr::Key | Expr::Field(_)) && !first.is("(") {
            written.iter().map(Lexeme::content).collect()
        } else {
            let last = written[written.len() - 1];
            self.sql[first.start..last.start + last.text.len()].to_owned()
        };
        let name = self.alias()?.unwrap_or(name);
        let mut label = String::new();
        write_string(&mut label, &name);
        label.push(':');
        if self.select.names.insert(name, self.select.columns.len()).is_some() {
            let name = label.trim_end_matches(':');
            return Err(self.error(first, format!("two columns are named {name:.40}; use AS")));
        }
        Ok(Column::Named { label, value })
    }

    fn alias(&mut self) -> Result<Option<String>> {
        let announced = self.take("AS");
        let token = self.peek();
        if token.is_name() || token.kind == Kind::String {
            return Ok(Some(self.advance().content()));
        }
        if announced { Err(self.expected_name("a name")) } else { Ok(None) }
    }

    fn table(&mut self) -> Result<()> {
        self.expect("FROM")?;
        let token = self.peek();
        if token.is("(") {
            return Err(self.unsupported(token, "a subquery"));
        }
        if !token.is_name() && token.kind != Kind::String {
            return Err(self.expected_name("a table"));
        }
        self.select.table = self.advance().content();
        check_name("the table's name", &self.select.table).map_err(|e| self.error(token, e))?;
        let is_join = |token: Lexeme<'_>| token.is(",") || token.is_any(JOIN_WORDS);
        let next = self.peek();
        let feature = match next {
            _ if is_join(next) => "JOIN",
            _ if next.is(".") => "a schema's name (quote a table name that has a dot)",
            _ if next.is("(") => "a table-valued function",
            _ if next.is("INDEXED") => "INDEXED BY",
            _ if next.is_any(&["WINDOW", "OFFSET"]) => return Ok(()),
            _ if self.alias()?.is_none() => return Ok(()),
            _ if is_join(self.peek()) => "JOIN",
            _ => &format!("a table alias ({:.40})", self.tokens[self.at - 1].text),
        };
        Err(self.unsupported(next, feature))
    }

    fn order(&mut self) -> Result<()> {
        self.expect("BY")?;
        let aggregates = self.select.aggregates.len();
        self.no_aggregates_in = (aggregates == 0).then_some("ORDER BY when none is selected");
        let star = self.select.columns.iter().position(|column| matches!(column, Column::Star));
        loop {
            let by = self.sort_by(star)?;
            let descending = !self.take("ASC") && self.take("DESC");
            let nulls_first = match self.take("NULLS") {
                false => !descending,
                true if self.take("FIRST") => true,
                true if self.take("LAST") => false,
                true => return Err(self.expected("FIRST or LAST")),
            };
            self.select.order.push(SortTerm { by, descending, nulls_first });
            if !self.take(",") {
                break;
            }
        }
        // One row needs no sorting.
        self.select.aggregates.truncate(aggregates);
        self.select.order.retain(|_| aggregates == 0);
        Ok(())
    }

    /// A lone name may be a selected column's, and a lone integer is a column's position.
    fn sort_by(&mut self, star: Option<usize>) -> Result<SortBy> {
        let (first, from) = (self.peek(), self.at);
        let value = self.expression()?;
        let mut written = self.tokens[from..self.at].iter().filter(|t| !t.is_any(&["(", ")"]));
        if let (Some(name), None) = (written.next().filter(|t| t.is_name()), written.next())
            && let Some(&position) = self.select.names.get(&name.content())
        {
            return Ok(SortBy::Column(position));
        }
        let Expr::Literal(Scalar::Integer(number)) = value else { return Ok(SortBy::Value(value)) };
        let countable = star.unwrap_or(self.select.columns.len());
        match usize::try_from(number) {
            Ok(number) if (1..=countable).contains(&number) => Ok(SortBy::Column(number - 1)),
            _ if star.is_some() => Err(self.unsupported(first, "ORDER BY a position within *")),
            _ => Err(self.error(first, format!("ORDER BY takes a position from 1 to {countable}"))),
        }
    }

    fn limit(&mut self) -> Result<()> {
        self.select.limit = Some(self.count("LIMIT")?);
        if self.take("OFFSET") {
            self.select.offset = Some(self.count("OFFSET")?);
        } else if self.take(",") {
            let limit = self.count("LIMIT")?;
            self.select.offset = self.select.limit.replace(limit);
        }
        Ok(())
    }

    fn count(&mut self, clause: &'static str) -> Result<Expr> {
        self.no_aggregates_in = Some(clause);
        let first = self.peek();
        let value = self.expression()?;
        if value.reads_row() {
            return Err(self.error(first, format!("{clause} cannot depend on a row")));
        }
        Ok(value)
    }
}
