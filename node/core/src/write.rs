//! A write as an app builds it, or as JSON spells it.

use std::str::FromStr;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::log::ids::Hash;
use crate::log::op::{self, Change, Draft, Op};
use crate::row::Json;
use crate::{Error, Result, Row, codec, sql};

/// Updates, the checks that they depend on, and a merge procedure for when a check fails.
///
/// A write is atomic. Its builder methods never fail; a mistake is reported when it is written.
///
/// ```
/// # use bayou_core::Write;
/// # use serde_json::json;
/// let booking = Write::new()
///     .put("meetings", "budget", &json!({"day": "1995-12-18", "start": 810, "end": 870}))
///     .check_none(
///         "SELECT _key FROM meetings WHERE day = ? AND start < ? AND end > ?",
///         ("1995-12-18", 870, 810),
///     )
///     .merge("rebook", &json!({"title": "budget", "alternates": []}));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "WriteJson")]
#[must_use]
pub struct Write {
    updates: Vec<(String, String, Change<String>)>,
    checks: Vec<CheckText>,
    /// The procedure's name, and its arguments as JSON text.
    merge: Option<(String, String)>,
    mistake: Option<Error>,
}

#[derive(Clone, Debug, PartialEq)]
struct CheckText {
    query: String,
    params: String,
    expect: String,
}

impl Write {
    /// A write that does nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces a row, or adds it. `row` must serialize as a JSON object.
    pub fn put(self, table: &str, key: &str, row: &impl Serialize) -> Self {
        self.update(table, key, row_text(row).map(Change::Put))
    }

    /// Removes a row, if it is there.
    pub fn delete(self, table: &str, key: &str) -> Self {
        self.update(table, key, Ok(Change::Delete))
    }

    /// Changes only these fields, starting from an empty row if there is none.
    pub fn set(self, table: &str, key: &str, fields: &impl Serialize) -> Self {
        self.update(table, key, row_text(fields).map(Change::Set))
    }

    /// Adds a number to a field, which counts as 0 if it is missing.
    pub fn add(self, table: &str, key: &str, field: &str, by: impl Serialize) -> Self {
        self.update(table, key, json_text(&by).map(|by| Change::Add { field: field.into(), by }))
    }

    /// Applies the updates only if the query returns exactly the rows in `expect`, in order.
    pub fn check(mut self, query: &str, params: impl Serialize, expect: &impl Serialize) -> Self {
        let params = params_text(&params);
        match params.and_then(|params| Ok((params, json_text(expect)?))) {
            Ok((params, expect)) => {
                self.checks.push(CheckText { query: query.into(), params, expect })
            }
            Err(error) => self.fail(error.at(format_args!("check {}", self.checks.len() + 1))),
        }
        self
    }

    /// Applies the updates only if the query returns no rows.
    pub fn check_none(self, query: &str, params: impl Serialize) -> Self {
        self.check(query, params, &[(); 0])
    }

    /// Runs this procedure instead when a check fails, or always if there are no updates or checks.
    pub fn merge(mut self, procedure: &str, args: &impl Serialize) -> Self {
        match json_text(args) {
            Ok(args) => self.merge = Some((procedure.into(), args)),
            Err(error) => self.fail(error.at("the merge's arguments")),
        }
        self
    }

    fn update(mut self, table: &str, key: &str, change: Result<Change<String>>) -> Self {
        match change {
            Ok(change) => self.updates.push((table.into(), key.into(), change)),
            Err(error) => self.fail(error.at(format_args!("update {}", self.updates.len() + 1))),
        }
        self
    }

    fn fail(&mut self, error: Error) {
        self.mistake.get_or_insert(error);
    }

    /// The name of the merge procedure.
    #[doc(hidden)]
    pub fn procedure(&self) -> Option<&str> {
        self.merge.as_ref().map(|(name, _)| name.as_str())
    }

    /// Checks all that can be checked without data, and pins the procedure that `lookup` finds.
    pub(crate) fn draft(&self, lookup: impl FnOnce(&str) -> Result<Option<Hash>>) -> Result<Draft> {
        if let Some(mistake) = &self.mistake {
            return Err(mistake.clone());
        }
        let merge = self.merge.as_ref().map(|(name, args)| match lookup(name)? {
            Some(procedure) => Ok(op::Merge { name, procedure, args }),
            None => Err(Error::invalid(format!(
                "this replica knows no merge procedure {name:?}; add it, or sync first"
            ))),
        });
        let updates = self.updates.iter();
        let checks = self.checks.iter();
        let draft = Draft::new(&Op::Data(op::Data {
            updates: updates
                .map(|(table, key, change)| op::Update { table, key, change: change.borrowed() })
                .collect(),
            checks: checks
                .map(|CheckText { query, params, expect }| op::Check { query, params, expect })
                .collect(),
            merge: merge.transpose()?,
        }))?;
        for (index, check) in self.checks.iter().enumerate() {
            check.validate().map_err(|error| error.at(format_args!("check {}", index + 1)))?;
        }
        Ok(draft)
    }

    /// Checks all but that the merge procedure exists.
    #[doc(hidden)]
    pub fn check_alone(&self) -> Result<()> {
        self.draft_unpinned().map(drop)
    }

    /// A draft that is the same on every replica, since it pins no real procedure.
    pub(crate) fn draft_unpinned(&self) -> Result<Draft> {
        self.draft(|_| Ok(Some(Hash::default())))
    }

    /// Drafts several writes, saying which one is at fault.
    pub(crate) fn draft_all(
        writes: &[Self],
        draft: impl Fn(&Self) -> Result<Draft>,
    ) -> Result<Vec<Draft>> {
        let placed = |index: usize, error: Error| {
            if writes.len() > 1 { error.at(format_args!("write {}", index + 1)) } else { error }
        };
        writes
            .iter()
            .enumerate()
            .map(|(index, write)| draft(write).map_err(|error| placed(index, error)))
            .collect()
    }

    pub(crate) fn from_data(data: &op::Data) -> Self {
        let change = |change: &Change<&str>| match *change {
            Change::Put(row) => Change::Put(row.into()),
            Change::Delete => Change::Delete,
            Change::Set(fields) => Change::Set(fields.into()),
            Change::Add { field, by } => Change::Add { field: field.into(), by: by.into() },
        };
        let check = |check: &op::Check| CheckText {
            query: check.query.into(),
            params: check.params.into(),
            expect: check.expect.into(),
        };
        let update =
            |update: &op::Update| (update.table.into(), update.key.into(), change(&update.change));
        Self {
            updates: data.updates.iter().map(update).collect(),
            checks: data.checks.iter().map(check).collect(),
            merge: data.merge.as_ref().map(|merge| (merge.name.into(), merge.args.into())),
            mistake: None,
        }
    }
}

impl CheckText {
    fn validate(&self) -> Result<()> {
        let params: Vec<&RawValue> = serde_json::from_str(&self.params).map_err(Error::invalid)?;
        sql::cache::parse(&self.query)?.check_params(params.len())?;
        match serde_json::from_str::<Vec<&RawValue>>(&self.expect) {
            Ok(rows) if rows.iter().all(|row| row.get().starts_with('{')) => Ok(()),
            _ => Err(Error::invalid("`expect` must be a list of row objects")),
        }
    }
}

/// A write with a mistake has no JSON form, which would read back as a valid write that lacks a part.
impl Serialize for Write {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.mistake {
            Some(mistake) => Err(serde::ser::Error::custom(mistake)),
            None => WriteJson::from(self.clone()).serialize(serializer),
        }
    }
}

/// Reads the JSON form.
impl FromStr for Write {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // JSON is wordier than the encoded write, whose own limit is checked later.
        crate::limits::at_most("the write's JSON", text.len(), 2 * crate::limits::WRITE_BYTES)?;
        if !text.trim_start().starts_with('{') {
            return Err(Error::invalid("a write must be a JSON object"));
        }
        serde_json::from_str(text).map_err(Error::invalid)
    }
}

fn row_text(row: &impl Serialize) -> Result<String> {
    Row::new(row).map(|row| row.as_str().to_owned())
}

fn json_text(value: &impl Serialize) -> Result<String> {
    Json::of(value).map(|json| json.0)
}

/// A query's parameters, from a tuple, an array, one plain value, or `()` for none.
pub fn params_of(params: &impl Serialize) -> Result<Vec<Value>> {
    serde_json::from_str(&params_text(params)?).map_err(Error::invalid)
}

fn params_text(params: &impl Serialize) -> Result<String> {
    let text = json_text(params)?;
    crate::limits::at_most("the parameter list", text.len(), crate::limits::SOURCE_BYTES)?;
    Ok(match text.as_str() {
        "null" => "[]".into(),
        list if list.starts_with('[') => text,
        single => format!("[{single}]"),
    })
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a write: an object with `update`, `check` and `merge`")]
struct WriteJson {
    #[serde(default, deserialize_with = "codec::list")]
    update: Vec<UpdateJson>,
    #[serde(default, deserialize_with = "codec::list", skip_serializing_if = "Vec::is_empty")]
    check: Vec<CheckJson>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    merge: Option<MergeJson>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "an update: an object with `put`, `delete`, `set` or `add`"
)]
struct UpdateJson {
    #[serde(skip_serializing_if = "Option::is_none")]
    put: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    delete: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    set: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    add: Option<String>,
    key: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    row: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    by: Option<Json>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a check: an object with `query`, `params` and `expect`")]
struct CheckJson {
    query: String,
    params: Option<Json>,
    expect: Json,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a merge: an object with `procedure` and `args`")]
struct MergeJson {
    procedure: String,
    args: Option<Json>,
}

impl WriteJson {
    /// The size of the keys, queries and values.
    fn least_bytes(&self) -> usize {
        let size = |json: &Option<Json>| json.as_ref().map_or(0, |json| json.0.len());
        let update =
            |update: &UpdateJson| update.key.len() + size(&update.row) + size(&update.fields);
        let check =
            |check: &CheckJson| check.query.len() + size(&check.params) + check.expect.0.len();
        let merge = |merge: &MergeJson| size(&merge.args);
        let (updates, checks) = (self.update.iter().map(update), self.check.iter().map(check));
        updates.chain(checks).chain(self.merge.iter().map(merge)).sum()
    }
}

impl TryFrom<WriteJson> for Write {
    type Error = Error;

    fn try_from(json: WriteJson) -> Result<Self> {
        // Now, because putting megabytes of values in order takes a while.
        crate::limits::at_most("the write", json.least_bytes(), crate::limits::WRITE_BYTES)?;
        let mut write = Self::new();
        for (index, update) in json.update.into_iter().enumerate() {
            let UpdateJson { put, delete, set, add, key, row, fields, field, by } = update;
            write = match ((put, delete, set, add), (row, fields, field, by)) {
                ((Some(table), None, None, None), (Some(row), None, None, None)) => {
                    write.put(&table, &key, &row)
                }
                ((None, Some(table), None, None), (None, None, None, None)) => {
                    write.delete(&table, &key)
                }
                ((None, None, Some(table), None), (None, Some(fields), None, None)) => {
                    write.set(&table, &key, &fields)
                }
                ((None, None, None, Some(table)), (None, None, Some(field), Some(by))) => {
                    write.add(&table, &key, &field, by)
                }
                _ => {
                    return Err(Error::invalid(format!(
                        "update {}: beside `key`, give exactly `put` with `row`, or `delete`, or \
                         `set` with `fields`, or `add` with `field` and `by`",
                        index + 1
                    )));
                }
            };
        }
        for check in &json.check {
            write = write.check(&check.query, &check.params, &check.expect);
        }
        if let Some(merge) = &json.merge {
            write = write.merge(&merge.procedure, &merge.args);
        }
        write.mistake.take().map_or(Ok(write), Err)
    }
}

impl From<Write> for WriteJson {
    fn from(write: Write) -> Self {
        let update = |(table, key, change): (String, String, Change<String>)| {
            let (table, rest) = (Some(table), UpdateJson { key, ..UpdateJson::default() });
            match change {
                Change::Put(row) => UpdateJson { put: table, row: Some(Json(row)), ..rest },
                Change::Delete => UpdateJson { delete: table, ..rest },
                Change::Set(fields) => {
                    UpdateJson { set: table, fields: Some(Json(fields)), ..rest }
                }
                Change::Add { field, by } => {
                    UpdateJson { add: table, field: Some(field), by: Some(Json(by)), ..rest }
                }
            }
        };
        let check = |CheckText { query, params, expect }| CheckJson {
            query,
            params: Some(Json(params)),
            expect: Json(expect),
        };
        Self {
            update: write.updates.into_iter().map(update).collect(),
            check: write.checks.into_iter().map(check).collect(),
            merge: write
                .merge
                .map(|(procedure, args)| MergeJson { procedure, args: Some(Json(args)) }),
        }
    }
}
