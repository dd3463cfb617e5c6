//! Each kind of result, for people.

use std::fmt;

use bayou::call::format_time;
use bayou::{Error, Result};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::advice;
use crate::output::{self, Cell, Tone, count, number, paint, printable, table, text_of};

/// More receipts than this are summed up.
const LISTED_RECEIPTS: usize = 20;
/// A write's content is cut to this in the log.
const SUMMARY_CHARS: usize = 100;

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn cell(value: &Value) -> Cell {
    text_of(value).into()
}

/// The end of a device's id, since they all start alike.
fn short(device: &Value) -> String {
    let id = text_of(device);
    format!("…{}", id.get(id.len().saturating_sub(6)..).unwrap_or_default())
}

pub(super) fn columns(results: &[Value], fields: &[&str], if_empty: &str) -> Result<()> {
    table(
        fields,
        results
            .iter()
            .map(|result| fields.iter().map(|field| cell(&result[field])).collect())
            .collect(),
        if_empty,
    )
}

/// A row's fields in the order in which the query gave them.
struct Fields(Vec<(String, Value)>);

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct InOrder;

        impl<'de> Visitor<'de> for InOrder {
            type Value = Fields;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a row")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose())
                    .collect::<Result<_, _>>()
                    .map(Fields)
            }
        }

        deserializer.deserialize_map(InOrder)
    }
}

pub(super) fn rows(lines: &[impl AsRef<str>]) -> Result<()> {
    let rows: Vec<Fields> = lines
        .iter()
        .map(|line| serde_json::from_str(line.as_ref()).map_err(Error::failed))
        .collect::<Result<_>>()?;
    let mut seen = std::collections::HashSet::new();
    let names: Vec<&str> = rows
        .iter()
        .flat_map(|row| &row.0)
        .map(|(name, _)| name.as_str())
        .filter(|name| seen.insert(*name))
        .collect();
    let field = |row: &Fields, name: &str| {
        row.0
            .iter()
            .find(|(field, _)| field == name)
            .map_or_else(|| "".into(), |(_, value)| cell(value))
    };
    table(
        &names,
        rows.iter().map(|row| names.iter().map(|name| field(row, name)).collect()).collect(),
        "no rows",
    )
}

pub(super) fn watched(result: &str) -> Result<()> {
    let result: std::collections::BTreeMap<&str, Vec<&RawValue>> =
        serde_json::from_str(result).map_err(Error::failed)?;
    rows(&result.values().flatten().map(|row| row.get()).collect::<Vec<_>>())?;
    output::line("")
}

fn has_failed(receipt: &Value) -> bool {
    receipt["outcome"] == "conflict" || receipt["outcome"] == "denied"
}

fn outcome(receipt: &Value) -> Cell {
    Cell::toned(&text_of(&receipt["outcome"]), has_failed(receipt).then_some(Tone::Bad))
}

fn commit(receipt: &Value) -> Cell {
    match receipt["csn"].as_u64() {
        Some(csn) => Cell::toned(&format!("committed #{csn}"), Some(Tone::Good)),
        None => Cell::toned("tentative", Some(Tone::Pending)),
    }
}

pub(super) fn receipts(receipts: &[Value]) -> Result<()> {
    if receipts.len() > LISTED_RECEIPTS {
        let counts = ["applied", "merged", "conflict", "denied"].map(|name| {
            (receipts.iter().filter(|receipt| receipt["outcome"] == name).count(), name)
        });
        let counts: Vec<String> = counts
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, name)| format!("{count} {name}"))
            .collect();
        output::line(&format!("Saved {} writes: {}.", receipts.len(), counts.join(", ")))?;
    } else if !receipts.is_empty() {
        table(
            &[""; 0],
            receipts
                .iter()
                .map(|receipt| vec![outcome(receipt), commit(receipt), cell(&receipt["id"])])
                .collect(),
            "",
        )?;
    }
    if receipts.iter().any(has_failed) {
        output::note("`bayou conflicts` says why.");
    }
    Ok(())
}

pub(super) fn receipts_if_any(saved: &[Value]) -> Result<()> {
    if saved.is_empty() {
        output::note("no such conflicts");
    }
    receipts(saved)
}

/// What a write does, in a line.
fn content(entry: &Value) -> String {
    let update = |update: &Value| {
        let verb = ["put", "delete", "set", "add"]
            .into_iter()
            .find(|verb| update.get(verb).is_some())
            .unwrap_or_default();
        let rest = ["row", "fields", "field", "by"]
            .iter()
            .filter_map(|field| update.get(field))
            .map(text_of);
        [verb.into(), text_of(&update[verb]), text_of(&update["key"])]
            .into_iter()
            .chain(rest)
            .collect::<Vec<_>>()
            .join(" ")
    };
    let (kind, detail) = (text_of(&entry["kind"]), &entry["detail"]);
    let text = match kind.as_str() {
        "data" if list(&entry["update"]).is_empty() && entry["merge"].is_object() => {
            format!("run {} {}", text_of(&entry["merge"]["procedure"]), entry["merge"]["args"])
        }
        "data" => list(&entry["update"]).iter().map(update).collect::<Vec<_>>().join("; "),
        "procedure" | "index" => {
            let verb = if detail.get("add").is_some() { "add" } else { "remove" };
            format!(
                "{verb} {kind} {} {}",
                text_of(&detail[verb]),
                list(&detail["columns"]).iter().map(text_of).collect::<Vec<_>>().join(" ")
            )
        }
        "level" if detail.get("upgrade").is_some() => {
            format!("upgrade to level {}", detail["upgrade"])
        }
        "level" => format!("its build reaches level {}", detail["reaches"]),
        _ => format!("{kind} {}", text_of(&detail["write"])),
    };
    let text = if entry.get("redoes").is_some() { format!("again: {text}") } else { text };
    console::truncate_str(&printable(text.trim_end()), SUMMARY_CHARS, "…").into_owned()
}

pub(super) fn log(entries: &[Value]) -> Result<()> {
    let row = |entry: &Value| {
        vec![
            commit(entry),
            outcome(entry),
            short(&entry["author"]).into(),
            cell(&entry["id"]),
            content(entry).into(),
        ]
    };
    table(
        &["state", "outcome", "author", "id", "write"],
        entries.iter().map(row).collect(),
        "the log is empty",
    )
}

pub(super) fn conflicts(entries: &[Value]) -> Result<()> {
    if entries.is_empty() {
        output::note("no conflicts");
    }
    entries.iter().try_for_each(|entry| {
        table(
            &[""; 0],
            vec![vec![
                outcome(entry),
                commit(entry),
                cell(&entry["id"]),
                format!("by {}", short(&entry["author"])).into(),
            ]],
            "",
        )?;
        output::line(&format!(
            "  write:  {}\n  reason: {}",
            content(entry),
            printable(&text_of(&entry["reason"]))
        ))
    })
}

pub(super) fn procedures(procedures: &[Value]) -> Result<()> {
    let row = |procedure: &Value| {
        vec![
            cell(&procedure["name"]),
            text_of(&procedure["source"]).lines().count().to_string().into(),
        ]
    };
    table(&["name", "lines"], procedures.iter().map(row).collect(), "no merge procedures")
}

pub(super) fn indexes(indexes: &[Value]) -> Result<()> {
    let row = |index: &Value| {
        vec![
            cell(&index["table"]),
            list(&index["columns"]).iter().map(text_of).collect::<Vec<_>>().join(", ").into(),
        ]
    };
    table(&["table", "columns"], indexes.iter().map(row).collect(), "no indexes")
}

pub(super) fn members(members: &[Value]) -> Result<()> {
    let issuer = |issuer: &Value| match members
        .iter()
        .find(|member| member["device"] == *issuer && member["name"].is_string())
    {
        _ if issuer.is_null() => "the root key".into(),
        Some(member) => text_of(&member["name"]),
        None => short(issuer),
    };
    let row = |member: &Value| {
        let state =
            text_of(&member["state"]) + if member["primary"] == true { ", primary" } else { "" };
        let is_void = member["state"] == "revoked" || member["state"] == "expired";
        vec![
            cell(&member["device"]),
            cell(&member["name"]),
            (text_of(&member["rights"])
                + if member["delegate"] == true { ",delegate" } else { "" })
            .into(),
            issuer(&member["issuer"]).into(),
            Cell::toned(&state, is_void.then_some(Tone::Bad)),
            member["expires_at"].as_u64().map_or("never".into(), format_time).into(),
        ]
    };
    table(
        &["device", "name", "rights", "let in by", "state", "expires"],
        members.iter().map(row).collect(),
        "no members",
    )
}

pub(super) fn status(status: &Value) -> Result<()> {
    let role = match &status["primary_device"] {
        _ if status["replica"] == false => "client".into(),
        _ if status["retired"] == true => "retired".into(),
        _ if status["primary"] == true => "primary".into(),
        Value::Null => "replica".into(),
        primary => format!("replica; the primary is {}", text_of(primary)),
    };
    let encrypted = if status["encrypted"] == true { ", encrypted" } else { "" };
    let facts = [
        (
            "collection",
            format!("{} ({})", text_of(&status["name"]), text_of(&status["collection"])),
        ),
        ("device", text_of(&status["device"])),
        ("role", role),
        ("level", status["level"].to_string()),
        ("writes", format!("{} committed, {} tentative", status["csn"], status["tentative"])),
        ("store", output::size(number(&status["store_bytes"])) + encrypted),
        ("peers", list(&status["peers"]).len().to_string()),
    ];
    // Of a store that would not open, only whose it is can be known.
    let is_unopened = list(&status["warnings"]).iter().any(|it| it["kind"] == "store_unopened");
    table(
        &[""; 0],
        facts
            .into_iter()
            .filter(|(name, _)| !is_unopened || ["collection", "device"].contains(name))
            .map(|(name, fact)| vec![Cell::toned(name, Some(Tone::Heading)), fact.into()])
            .collect(),
        "",
    )?;
    let peer = |peer: &Value| {
        let lag = if peer["behind"] == 0 {
            "up to date".into()
        } else {
            format!("{} behind", count(number(&peer["behind"]), "write"))
        };
        vec![
            format!("  {}", short(&peer["device"])).into(),
            cell(&peer["name"]),
            cell(&peer["transport"]),
            lag.into(),
            cell(&peer["address"]),
        ]
    };
    if !list(&status["peers"]).is_empty() {
        table(&[""; 0], list(&status["peers"]).iter().map(peer).collect(), "")?;
    }
    list(&status["warnings"]).iter().try_for_each(|warning| {
        let kind = Deserialize::deserialize(&warning["kind"]).ok();
        output::line(&format!(
            "{} {}",
            paint("warning:", Tone::Pending),
            printable(&advice::with_warning(&text_of(&warning["message"]), kind))
        ))
    })
}

pub(super) fn event(event: &Value) -> Result<()> {
    let fields = event
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, value)| *name != "event" && !value.is_null());
    let fields: Vec<String> =
        fields.map(|(name, value)| format!("{name}={}", text_of(value))).collect();
    output::line(
        format!(
            "{} {}",
            paint(&text_of(&event["event"]), Tone::Heading),
            printable(&fields.join(" "))
        )
        .trim_end(),
    )?;
    if event["event"] == "alarm" {
        output::note("`bayou status` says what to do, if the trouble lasts.");
    }
    Ok(())
}
