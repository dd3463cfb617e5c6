//! Chooses which rows to read. A plan may read too many, since the whole `WHERE` is applied to
//! each, but never too few.

use std::collections::BTreeMap;

use super::cost;
use super::eval::{self, Constants, Scope};
use super::expr::{Comparison, Expr, Select};
use super::fields::Slot;
use super::order::{AFTER, INDEXED_TEXT_BYTES, write_indexed};
use super::scalar::Scalar;
use super::source::{Source, Span};
use crate::Result;
use crate::budget::Budget;
use crate::row::KEY_FIELD;

/// Lists on several columns of an index multiply. Past this, the later columns are left to `WHERE`.
const MAX_COMBINATIONS: usize = 1024;

pub(super) enum Plan {
    /// In order, without repeats.
    Keys(Vec<String>),
    KeySpan(Span),
    /// An index, and spans of it that do not overlap.
    Index(usize, Vec<Span>),
}

pub(super) fn choose(
    select: &Select,
    constants: &Constants,
    source: &dyn Source,
    budget: &mut Budget,
) -> Result<Plan> {
    let mut known = Knowledge { scope: constants.scope(), columns: BTreeMap::new() };
    if let Some(filter) = &select.filter {
        known.learn(filter, budget)?;
    }
    let mut columns = known.columns;
    for allowed in columns.values_mut() {
        if !allowed.narrow(budget)? {
            return Ok(Plan::Keys(Vec::new()));
        }
    }
    let anything = Allowed::default();
    let key = columns.get(&Target::Key).unwrap_or(&anything);
    if key.values.is_some() || columns.keys().all(|&target| target == Target::Key) {
        return by_key(key, budget);
    }
    let mut best = None;
    let mut best_rank = IndexUse { equal: Vec::new(), range: key }.rank();
    for (index, names) in source.indexes().iter().enumerate() {
        budget.spend(cost::times(names.len(), cost::INDEX_COLUMN))?;
        let allowed = names.iter().map(|name| {
            let target = match name.as_str() {
                KEY_FIELD => Some(Target::Key),
                path => select.fields.slot(path).map(Target::Field),
            };
            target.and_then(|target| columns.get(&target)).unwrap_or(&anything)
        });
        let candidate = IndexUse::new(allowed, &anything);
        if candidate.rank() > best_rank {
            best_rank = candidate.rank();
            best = Some((index, candidate));
        }
    }
    match best {
        Some((index, usage)) => Ok(Plan::Index(index, usage.spans(budget)?)),
        None => by_key(key, budget),
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Key,
    Field(Slot),
}

impl Target {
    fn of(expr: &Expr) -> Option<Self> {
        match *expr {
            Expr::Key => Some(Self::Key),
            Expr::Field(slot) => Some(Self::Field(slot)),
            _ => None,
        }
    }
}

/// What the conditions that `WHERE` joins with `AND` say about each column.
struct Knowledge<'a> {
    scope: Scope<'a>,
    columns: BTreeMap<Target, Allowed<'a>>,
}

impl<'a> Knowledge<'a> {
    fn learn(&mut self, condition: &'a Expr, budget: &mut Budget) -> Result<()> {
        match condition {
            Expr::And(all) => all.iter().try_for_each(|one| self.learn(one, budget))?,
            Expr::Compare(how, both) => {
                self.compared(&both[0], *how, &both[1], budget)?;
                self.compared(&both[1], how.flipped(), &both[0], budget)?;
            }
            Expr::Between(three) => {
                self.compared(&three[0], Comparison::GreaterOrEqual, &three[1], budget)?;
                self.compared(&three[0], Comparison::LessOrEqual, &three[2], budget)?;
            }
            // `IS TRUE` is a test of truth, which many values pass.
            Expr::Is(both) if !matches!(both[1], Expr::Boolean(_)) => {
                if let Some((allowed, value)) = self.operands(&both[0], &both[1], budget)? {
                    allowed.only(vec![value]);
                }
            }
            Expr::InSet(column, set) if let Some(target) = Target::of(column) => {
                let values = self.scope.constants.sets[*set].iter().map(Scalar::borrowed);
                let values = values.filter(|value| !value.is_null()).collect();
                self.columns.entry(target).or_default().only(values);
            }
            _ => {}
        }
        Ok(())
    }

    fn operands(
        &mut self,
        column: &Expr,
        constant: &'a Expr,
        budget: &mut Budget,
    ) -> Result<Option<(&mut Allowed<'a>, Scalar<'a>)>> {
        let Some(target) = Target::of(column).filter(|_| constant.is_constant()) else {
            return Ok(None);
        };
        budget.spend(cost::SORTED_ITEM)?;
        let value = self.scope.value(constant, budget)?;
        Ok(Some((self.columns.entry(target).or_default(), value)))
    }

    fn compared(
        &mut self,
        column: &Expr,
        how: Comparison,
        constant: &'a Expr,
        budget: &mut Budget,
    ) -> Result<()> {
        let Some((allowed, value)) = self.operands(column, constant, budget)? else {
            return Ok(());
        };
        let (end, inward) = match how {
            _ if value.is_null() => {
                allowed.only(Vec::new());
                return Ok(());
            }
            Comparison::Equal => {
                allowed.only(vec![value]);
                return Ok(());
            }
            Comparison::NotEqual => return Ok(()),
            Comparison::Less | Comparison::LessOrEqual => (&mut allowed.high, Comparison::Less),
            _ => (&mut allowed.low, Comparison::Greater),
        };
        let bound = Bound { value, inward, inclusive: how != inward };
        if end.as_ref().map_or(Ok(true), |held| held.admits(&bound.value, budget))? {
            *end = Some(bound);
        }
        Ok(())
    }
}

/// The values that one column may have.
#[derive(Default)]
struct Allowed<'a> {
    /// Sorted, without repeats.
    values: Option<Vec<Scalar<'a>>>,
    low: Option<Bound<'a>>,
    high: Option<Bound<'a>>,
}

struct Bound<'a> {
    value: Scalar<'a>,
    /// How values inside the range compare with this one.
    inward: Comparison,
    inclusive: bool,
}

impl Bound<'_> {
    fn admits(&self, value: &Scalar<'_>, budget: &mut Budget) -> Result<bool> {
        let order = eval::order(value, &self.value, budget)?;
        Ok(!value.is_null() && (self.inward.holds(order) || (self.inclusive && order.is_eq())))
    }

    /// Whether index entries with this bound's bytes must be read. A cut text stands for others.
    fn covers_own_entries(&self) -> bool {
        self.inclusive || self.value.bytes() > INDEXED_TEXT_BYTES
    }
}

impl<'a> Allowed<'a> {
    /// Of several lists, keeps the shortest.
    fn only(&mut self, values: Vec<Scalar<'a>>) {
        if self.values.as_ref().is_none_or(|held| values.len() < held.len()) {
            self.values = Some(values);
        }
    }

    /// Drops the values that are out of bounds, and says whether any value can be left.
    fn narrow(&mut self, budget: &mut Budget) -> Result<bool> {
        if let Some(values) = &mut self.values {
            for bound in self.low.iter().chain(&self.high) {
                for value in std::mem::take(values) {
                    if bound.admits(&value, budget)? {
                        values.push(value);
                    }
                }
            }
            return Ok(!values.is_empty());
        }
        let (Some(low), Some(high)) = (&self.low, &self.high) else { return Ok(true) };
        Ok(low.admits(&high.value, budget)? && high.admits(&low.value, budget)?)
    }
}

/// Keys are text, so none equals a number and all are greater than one.
fn by_key(allowed: &Allowed<'_>, budget: &mut Budget) -> Result<Plan> {
    let mut text = |value: &Scalar<'_>| -> Result<Option<String>> {
        budget.spend(cost::kept(value.bytes()))?;
        Ok(if let Scalar::Text(text) = value { Some(text.to_string()) } else { None })
    };
    if let Some(values) = &allowed.values {
        let keys = values.iter().filter_map(|value| text(value).transpose());
        return keys.collect::<Result<_>>().map(Plan::Keys);
    }
    let edge = |key: String, just_after: bool| -> Vec<u8> {
        let mut bytes = key.into_bytes();
        bytes.extend(just_after.then_some(0));
        bytes
    };
    let mut span = Span { from: Vec::new(), to: None };
    if let Some(low) = &allowed.low {
        span.from = text(&low.value)?.map(|key| edge(key, !low.inclusive)).unwrap_or_default();
    }
    if let Some(high) = &allowed.high {
        span.to = Some(text(&high.value)?.map(|key| edge(key, high.inclusive)).unwrap_or_default());
    }
    Ok(if is_empty(&span) { Plan::Keys(Vec::new()) } else { Plan::KeySpan(span) })
}

fn is_empty(span: &Span) -> bool {
    span.to.as_ref().is_some_and(|to| *to <= span.from)
}

/// How far an index narrows a search: lists of values for its first columns, then one range.
struct IndexUse<'a> {
    equal: Vec<&'a [Scalar<'a>]>,
    range: &'a Allowed<'a>,
}

impl<'a> IndexUse<'a> {
    fn new(columns: impl Iterator<Item = &'a Allowed<'a>>, anything: &'a Allowed<'a>) -> Self {
        let (mut equal, mut combinations) = (Vec::new(), 1);
        for column in columns {
            let multiplies_too_far = |values: &[Scalar<'_>]| {
                combinations.min(values.len()) > 1 && combinations * values.len() > MAX_COMBINATIONS
            };
            match &column.values {
                Some(values) if !multiplies_too_far(values) => {
                    combinations *= values.len();
                    equal.push(values.as_slice());
                }
                _ => return Self { equal, range: column },
            }
        }
        Self { equal, range: anything }
    }

    /// Greater is better. There are no statistics, so that every replica chooses alike.
    fn rank(&self) -> (usize, usize, std::cmp::Reverse<usize>) {
        let bounds = self.range.low.iter().chain(&self.range.high).count();
        let combinations = self.equal.iter().map(|values| values.len()).product();
        (self.equal.len(), bounds, std::cmp::Reverse(combinations))
    }

    fn spans(&self, budget: &mut Budget) -> Result<Vec<Span>> {
        let mut prefixes = vec![Vec::new()];
        for values in &self.equal {
            let mut longer = Vec::new();
            for prefix in &prefixes {
                for value in *values {
                    longer.push(extended(prefix, Some(value), false, budget)?);
                }
            }
            // Texts that were cut may have become the same.
            longer.dedup();
            prefixes = longer;
        }
        let mut spans = Vec::new();
        for prefix in &prefixes {
            let from = match (&self.range.low, &self.range.high) {
                (Some(low), _) => {
                    extended(prefix, Some(&low.value), !low.covers_own_entries(), budget)?
                }
                (None, Some(_)) => extended(prefix, Some(&Scalar::Null), true, budget)?,
                (None, None) => extended(prefix, None, false, budget)?,
            };
            let to = match &self.range.high {
                Some(high) => {
                    extended(prefix, Some(&high.value), high.covers_own_entries(), budget)?
                }
                None => extended(prefix, None, true, budget)?,
            };
            spans.extend(Some(Span { from, to: Some(to) }).filter(|span| !is_empty(span)));
        }
        Ok(spans)
    }
}

/// `prefix` and `value`; or, if `past`, the point after every index key that begins so.
fn extended(
    prefix: &[u8],
    value: Option<&Scalar<'_>>,
    past: bool,
    budget: &mut Budget,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(prefix.len() + 32);
    bytes.extend_from_slice(prefix);
    if let Some(value) = value {
        write_indexed(&mut bytes, value);
    }
    bytes.extend(past.then_some(AFTER));
    budget.spend(cost::INDEX_COLUMN + cost::kept(bytes.len()))?;
    Ok(bytes)
}
