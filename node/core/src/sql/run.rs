//! Runs a query: reads what the plan says, filters, then streams, sorts or aggregates.
//!
//! An index is scanned in no promised order. So during such a scan each row is charged for itself
//! alone, nothing stops the scan but the budget, and whatever depends on order waits for a sort.

use serde_json::Value;

use super::aggregate::Accumulator;
use super::cost;
use super::eval::{Constants, Scope};
use super::expr::{Expr, Function, Select};
use super::order::write_sorted;
use super::plan::{self, Plan};
use super::render::render;
use super::scalar::Scalar;
use super::source::Source;
use crate::budget::Budget;
use crate::{Error, Result};

type Emit<'a> = &'a mut dyn FnMut(String) -> Result<()>;

pub(super) fn select(
    select: &Select,
    params: &[Value],
    source: &mut dyn Source,
    budget: &mut Budget,
    emit: Emit<'_>,
) -> Result<()> {
    budget.spend(cost::QUERY + cost::times(select.tokens, cost::TOKEN))?;
    let constants = Constants::bind(select, params, budget)?;
    let limit = count("LIMIT", select.limit.as_ref(), &constants, budget)?.unwrap_or(usize::MAX);
    let offset = count("OFFSET", select.offset.as_ref(), &constants, budget)?.unwrap_or(0);
    if limit == 0 {
        return Ok(());
    }
    let plan = plan::choose(select, &constants, source, budget)?;
    let run = Execution { select, constants, plan, offset, end: offset.saturating_add(limit) };
    let wants_key_order = select
        .order
        .first()
        .is_none_or(|first| matches!(select.sort_value(first), Expr::Key) && !first.descending);
    if !select.aggregates.is_empty() {
        run.aggregate(source, budget, emit)
    } else if wants_key_order && run.reads_in_key_order() {
        run.stream(source, budget, emit)
    } else {
        run.sort(source, budget, emit)
    }
}

/// The value of `LIMIT` or `OFFSET`. A negative one counts as absent.
fn count(
    clause: &str,
    expr: Option<&Expr>,
    constants: &Constants,
    budget: &mut Budget,
) -> Result<Option<usize>> {
    let Some(expr) = expr else { return Ok(None) };
    let integer = match constants.scope().numeric(expr, budget)?.to_exact_number() {
        Some(Scalar::Integer(integer)) => integer,
        Some(Scalar::Real(real)) if real.fract() == 0.0 => real as i64,
        _ => return Err(Error::invalid(format!("the query's {clause} must be an integer"))),
    };
    Ok((integer >= 0).then(|| usize::try_from(integer).unwrap_or(usize::MAX)))
}

struct Execution<'a> {
    select: &'a Select,
    constants: Constants,
    plan: Plan,
    /// The result is the rows from `offset` up to `end`, which is greater.
    offset: usize,
    end: usize,
}

impl Execution<'_> {
    fn reads_in_key_order(&self) -> bool {
        !matches!(self.plan, Plan::Index(..))
    }

    /// Calls `matched` with each row that passes `WHERE`, for as long as it returns true.
    fn scan(
        &self,
        source: &mut dyn Source,
        budget: &mut Budget,
        matched: &mut dyn FnMut(&Scope<'_>, &mut Budget) -> Result<bool>,
    ) -> Result<()> {
        let mut places = Vec::new();
        let mut visit = |key: &str, row: &str, step: u64, budget: &mut Budget| -> Result<bool> {
            budget.spend(step + cost::bulk(key.len() + row.len()))?;
            self.select.fields.locate(row, &mut places, budget)?;
            let scope = Scope { key, row, places: &places, ..self.constants.scope() };
            match &self.select.filter {
                Some(filter) if scope.truth(filter, budget)? != Some(true) => Ok(true),
                _ => matched(&scope, budget),
            }
        };
        match &self.plan {
            Plan::Keys(keys) => {
                for key in keys {
                    budget.spend(cost::SEEK)?;
                    if let Some(row) = source.row(key)?
                        && !visit(key, &row, 0, budget)?
                    {
                        break;
                    }
                }
            }
            Plan::KeySpan(span) => {
                budget.spend(cost::SEEK)?;
                source.scan_keys(span, &mut |key, row| visit(key, row, cost::NEXT_ROW, budget))?;
            }
            Plan::Index(index, spans) => {
                for span in spans {
                    budget.spend(cost::SEEK)?;
                    source.scan_index(*index, span, &mut |key, row| {
                        visit(key, row, cost::NEXT_INDEXED_ROW, budget)
                    })?;
                }
            }
        }
        Ok(())
    }

    fn stream(&self, source: &mut dyn Source, budget: &mut Budget, emit: Emit<'_>) -> Result<()> {
        let (mut seen, mut text) = (0, String::new());
        self.scan(source, budget, &mut |scope, budget| {
            seen += 1;
            if seen > self.offset {
                render(self.select, scope, &mut text, budget)??;
                emit(text.clone())?;
            }
            Ok(seen < self.end)
        })
    }

    fn sort(&self, source: &mut dyn Source, budget: &mut Budget, emit: Emit<'_>) -> Result<()> {
        let mut first = FirstRows::new(self.end);
        let (mut rank, mut text) = (Vec::new(), String::new());
        self.scan(source, budget, &mut |scope, budget| {
            rank.clear();
            for term in &self.select.order {
                let value = scope.value(self.select.sort_value(term), budget)?;
                budget.spend(cost::KEPT_VALUE + cost::kept(value.bytes()))?;
                write_sorted(&mut rank, &value, term.descending, term.nulls_first);
            }
            budget.spend(cost::SORTED_ITEM + cost::kept(scope.key.len()))?;
            rank.extend_from_slice(scope.key.as_bytes());
            let rendered = render(self.select, scope, &mut text, budget)?;
            first.offer(&rank, || rendered.map(|()| text.clone()));
            Ok(true)
        })?;
        first.into_sorted().skip(self.offset).try_for_each(|row| emit(row?))
    }

    fn aggregate(
        &self,
        source: &mut dyn Source,
        budget: &mut Budget,
        emit: Emit<'_>,
    ) -> Result<()> {
        let aggregates = &self.select.aggregates;
        let mut totals: Vec<_> = aggregates.iter().map(|a| Accumulator::new(a.function)).collect();
        let must_sort =
            !self.reads_in_key_order() && aggregates.iter().any(|a| a.function != Function::Count);
        let mut held = FirstRows::new(usize::MAX);
        self.scan(source, budget, &mut |scope, budget| {
            let mut values = Vec::with_capacity(if must_sort { aggregates.len() } else { 0 });
            for (aggregate, total) in aggregates.iter().zip(&mut totals) {
                let value = scope.value(&aggregate.argument, budget)?;
                if must_sort {
                    budget.spend(cost::KEPT_VALUE + cost::kept(value.bytes()))?;
                    values.push(value.into_owned());
                } else {
                    total.add(value, budget)?;
                }
            }
            if must_sort {
                budget.spend(cost::SORTED_ITEM + cost::kept(scope.key.len()))?;
                held.offer(scope.key.as_bytes(), || values);
            }
            Ok(true)
        })?;
        for values in held.into_sorted() {
            totals
                .iter_mut()
                .zip(values)
                .try_for_each(|(total, value)| total.add(value, budget))?;
        }
        let totals = totals.into_iter().map(Accumulator::finish).collect::<Result<Vec<_>>>()?;
        if self.offset > 0 {
            return Ok(());
        }
        let mut text = String::new();
        let scope = Scope { aggregates: &totals, ..self.constants.scope() };
        render(self.select, &scope, &mut text, budget)??;
        emit(text)
    }
}

/// Keeps the `wanted` items of least rank, holding at most twice as many. Ranks are all different.
struct FirstRows<T> {
    wanted: usize,
    items: Vec<(Vec<u8>, T)>,
    /// Once set, the item at `wanted - 1` outranks all before it, and later ones cannot be wanted.
    trimmed: bool,
}

impl<T> FirstRows<T> {
    fn new(wanted: usize) -> Self {
        Self { wanted, items: Vec::new(), trimmed: false }
    }

    fn offer(&mut self, rank: &[u8], item: impl FnOnce() -> T) {
        if self.trimmed && rank > self.items[self.wanted - 1].0.as_slice() {
            return;
        }
        self.items.push((rank.to_vec(), item()));
        if self.items.len() / 2 >= self.wanted {
            self.items.select_nth_unstable_by(self.wanted - 1, |a, b| a.0.cmp(&b.0));
            self.items.truncate(self.wanted);
            self.trimmed = true;
        }
    }

    fn into_sorted(mut self) -> impl Iterator<Item = T> {
        self.items.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        self.items.into_iter().take(self.wanted).map(|(_, item)| item)
    }
}
