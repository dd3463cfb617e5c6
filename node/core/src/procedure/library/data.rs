//! Reading and writing rows.

use rhai::{Array, Dynamic};
use serde_json::Value;

use super::collections;
use super::function::{Args, Function, reads};
use crate::procedure::json;
use crate::procedure::sandbox::{CallResult, Sandbox, Stop, cost};
use crate::row;

pub(super) const ALL: &[Function] = &[
    reads("get", 2, get),
    reads("query", 1, query),
    reads("query", 2, query),
    reads("put", 3, put),
    reads("delete", 2, delete),
];

fn get(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    if !args[0].is_string() {
        return collections::get(sandbox, args);
    }
    let (table, key) = (args[0].as_immutable_string_ref()?, args[1].as_immutable_string_ref()?);
    spend_on_call(sandbox, table.len() + key.len())?;
    match sandbox.with_data(|data, budget| data.get(&table, &key, budget))? {
        Some(row) => json::parse(sandbox, &row),
        None => Ok(Dynamic::UNIT),
    }
}

fn query(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let sql = args[0].as_immutable_string_ref()?;
    spend_on_call(sandbox, sql.len())?;
    let mut params = Vec::new();
    if let Some(given) = args.get(1) {
        for param in given.as_array_ref()?.iter() {
            params.push(json::export(sandbox, param)?);
        }
    }
    let rows = sandbox.with_data(|data, budget| data.query(&sql, &params, budget))?;
    sandbox.spend(cost::ARRAY + cost::ITEM * rows.len() as u64)?;
    let rows: CallResult<Array> = rows.into_iter().map(|row| json::parse(sandbox, &row)).collect();
    Ok(Dynamic::from_array(rows?))
}

fn put(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let (table, key) = (args[0].as_immutable_string_ref()?, args[1].as_immutable_string_ref()?);
    spend_on_call(sandbox, table.len() + key.len())?;
    let Value::Object(mut fields) = json::export(sandbox, args[2])? else {
        return Err(Stop::WrongTypes);
    };
    // A row from a query may carry its key, which is not one of its fields.
    fields.remove(row::KEY_FIELD);
    let row = row::encode(&fields.into()).map_err(Stop::mistake)?;
    sandbox.with_data(|data, _| data.put(&table, &key, row))?;
    Ok(Dynamic::UNIT)
}

fn delete(sandbox: &mut Sandbox, args: &mut Args) -> CallResult {
    let (table, key) = (args[0].as_immutable_string_ref()?, args[1].as_immutable_string_ref()?);
    spend_on_call(sandbox, table.len() + key.len())?;
    sandbox.with_data(|data, _| data.delete(&table, &key))?;
    Ok(Dynamic::UNIT)
}

fn spend_on_call(sandbox: &mut Sandbox, bytes: usize) -> CallResult<()> {
    sandbox.spend(cost::DATA_CALL + cost::SCANNED_BYTE * bytes as u64)
}
