//! Many rows at once: `write`, `import` and `export`. All input is checked before any is written.

use std::collections::BTreeMap;
use std::path::Path;

use bayou::call::op;
use bayou::{Error, Result, Write};
use serde_json::json;

use super::files::write_text;
use super::{Caller, Context, Spool, show};
use crate::args::SessionArgs;
use crate::input::{name_of, read_writes};
use crate::output;
use crate::tabular::{self, Exporter, Format, ReadOptions};

/// Writes are saved in batches of about this much JSON, so memory does not grow with the file.
const BATCH_BYTES: usize = 4 << 20;

pub(super) fn write(caller: Caller, file: &Path, session: SessionArgs) -> Result<()> {
    let (mut spool, mut count, mut procedures) = (Spool::new(), 0, BTreeMap::new());
    read_writes(file, |write, line| {
        write.procedure().map(|name| procedures.entry(name.to_owned()).or_insert(line));
        count += 1;
        spool.push(&serde_json::to_string(&write).map_err(Error::failed)?)
    })?;
    if count == 0 {
        return Err(Error::invalid(format!("{} holds no write", name_of(file))));
    }
    if session.server.is_none() && !procedures.is_empty() {
        let known = caller.context.ask(op::Procedures {})?;
        if let Some((name, line)) =
            procedures.iter().find(|(name, _)| known.iter().all(|known| known["name"] != **name))
        {
            return Err(Error::invalid(format!(
                "{}, line {line}: this replica knows no merge procedure {name:?}; add it with `bayou procedure add`, or sync first",
                name_of(file)
            )));
        }
    }
    let mut caller = caller.in_session(session)?;
    let saved = save(
        &mut caller,
        spool.lines()?.map(|line| line.and_then(|line| Ok((line.parse()?, line.len())))),
        count,
    );
    // The receipts of what was saved are owed even if the rest failed.
    caller.print(show::receipts).and(saved)
}

pub(super) fn import(
    context: &Context,
    table: &str,
    file: &Path,
    options: &ReadOptions,
) -> Result<()> {
    Write::new().delete(table, "").check_alone()?;
    // Fails before the file is read, if there is no store to take it.
    context.ask(op::Indexes {})?;
    // The input may come from another command on this node.
    context.access.release();
    let bar =
        output::progress(file.metadata().ok().map(|file| file.len()), true).with_message("reading");
    let check = |key: &str, row: &serde_json::Value| {
        Write::new().put(table, key, row).check_alone().map_err(|error| error.to_string())
    };
    let rows = tabular::read(file, options, &check, &|bytes| bar.set_position(bytes))
        .map_err(|error| error.at(name_of(file)))?;
    drop(bar);
    rows.notes().iter().for_each(|note| output::note(&format!("note: {note}")));
    let total = rows.total();
    let writes = rows.map(|row| {
        row.map(|(key, row)| {
            (Write::new().put(table, &key, &row), 64 + key.len() + row.to_string().len())
        })
    });
    save(&mut context.caller(), writes.map(|write| write.map_err(Error::from)), total)?;
    context.access.release();
    let sentence = format!("Imported {} into {table}.", output::count(total, "row"));
    output::line(&if context.json {
        json!({"table": table, "rows": total}).to_string()
    } else {
        sentence
    })
}

/// Each write comes with its size.
fn save(
    caller: &mut Caller,
    writes: impl Iterator<Item = Result<(Write, usize)>>,
    total: u64,
) -> Result<()> {
    let (mut writes, mut saved) = (writes.peekable(), 0);
    let bar = output::progress(Some(total), false).with_message("writing");
    while writes.peek().is_some() {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some((write, size)) = writes.next().transpose()?
        {
            batch.push(write);
            bytes += size;
        }
        let count = batch.len() as u64;
        caller.call(op::Write { writes: batch }).map_err(|error| match saved {
            0 => error,
            _ => error
                .at(format_args!("only the first {saved} of {total} writes were saved"))
                .into_failure(),
        })?;
        saved += count;
        if saved < total {
            bar.set_position(saved);
        }
    }
    Ok(())
}

pub(super) fn export(
    mut caller: Caller,
    table: &str,
    format: Option<Format>,
    out: Option<&Path>,
) -> Result<()> {
    let format = format.or_else(|| Format::of_path(out?)).unwrap_or(Format::Jsonl);
    if caller.context.json && out.is_none() && !matches!(format, Format::Jsonl) {
        return Err(Error::invalid(
            "--json prints JSON Lines; for another format leave it out, or give --out",
        ));
    }
    write_text(caller.context, out.unwrap_or(Path::new("-")), |file| {
        caller.call(op::Query {
            sql: format!("SELECT * FROM \"{}\"", table.replace('"', "\"\"")),
            params: Vec::new(),
        })?;
        let mut exporter = Exporter::new(format, file);
        caller.finish()?.try_for_each(|row| exporter.row(&row?).map_err(output::write_error))?;
        exporter.finish().map_err(output::write_error)
    })
}
