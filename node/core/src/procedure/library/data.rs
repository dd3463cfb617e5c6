//! Reading and writing rows.

use rhai::{Array, Dynamic};
use serde_json::Value;

use super::collections;
use super::function::{Args, Function, reads};
use crate::procedure::json;
use crate::procedure::sandbox::{Host, Outcome, Stop, cost};
use crate::row;

pub(super) const ALL: &[Function] = &[
    reads("get", 2, get),
    reads("query", 1, query),
    reads("query", 2, query),
    reads("put", 3, put),
    reads("delete", 2, delete),
];

fn get(host: &mut Host, args: &mut Args) -> Outcome {
    if !args[0].is_string() {
        return collections::get(host, args);
    }
    let (table, key) = (args[0].as_immutable_string_ref()?, args[1].as_immutable_string_ref()?);
    spend_on_call(host, table.len() + key.len())?;
    match host.with_data(|data, budget| data.get(&table, &key, budget))? {
        Some(row) => json::parse(host, &row),
        None => Ok(Dynamic::UNIT),
    }
}

fn query(host: &mut Host, args: &mut Args) -> Outcome {
    let sql = args[0].as_immutable_string_ref()?;
    spend_on_call(host, sql.len())?;
    let mut params = Vec::new();
    if let Some(given) = args.get(1) {
        for param in given.as_array_ref()?.iter() {
            params.push(json::export(host, param)?);
        }
    }
    let rows = host.with_data(|data, budget| data.query(&sql, &params, budget))?;
    host.spend(cost::ARRAY + cost::ITEM * rows.len() as u64)?;
    let rows: Outcome<Array> = rows.into_iter().map(|row| json::parse(host, &row)).collect();
    Ok(Dynamic::from_array(rows?))
}

fn put(host: &mut Host, args: &mut Args) -> Outcome {
    let (table, key) = (args[0].as_immutable_string_ref()?, args[1].as_immutable_string_ref()?);
    spend_on_call(host, table.len() + key.len())?;
    let Value::Object(mut fields) = json::export(host, args[2])? else {
        return Err(Stop::WrongTypes);
    };
    // A row from a query may carry its key, which is not one of its fields.
    fields.remove(row::KEY_FIELD);
    let row = row::encode(&fields.into()).map_err(Stop::mistake)?;
    host.with_data(|data, _| data.put(&table, &key, row))?;
    Ok(Dynamic::UNIT)
}

fn delete(host: &mut Host, args: &mut Args) -> Outcome {
    let (table, key) = (args[0].as_immutable_string_ref()?, args[1].as_immutable_string_ref()?);
    spend_on_call(host, table.len() + key.len())?;
    host.with_data(|data, _| data.delete(&table, &key))?;
    Ok(Dynamic::UNIT)
}

fn spend_on_call(host: &mut Host, bytes: usize) -> Outcome<()> {
    host.spend(cost::DATA_CALL + cost::SCANNED_BYTE * bytes as u64)
}
