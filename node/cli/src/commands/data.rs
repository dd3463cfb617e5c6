//! Commands that read and write rows.

use std::path::Path;

use bayou::call::{Cause, op};
use bayou::{Error, Result, Write};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Context, parse, show, transfer};
use crate::args::{
    ConflictsCommand, DataCommand, IndexArgs, IndexCommand, ProcedureCommand, QueryArgs,
    SessionArgs,
};
use crate::input::{name_of, read_text};
use crate::{output, signals};

pub fn run(context: &Context, command: DataCommand) -> Result<()> {
    let caller = context.caller();
    match command {
        DataCommand::Put { table, key, row, session } => {
            let text = if row == "-" { read_text(Path::new("-"))? } else { row };
            let row: &RawValue = serde_json::from_str(&text)
                .map_err(|error| Error::invalid(format!("the row is not JSON: {error}")))?;
            write_one(context, Write::new().put(&table, &key, &row), session)
        }
        DataCommand::Delete { table, key, session } => {
            write_one(context, Write::new().delete(&table, &key), session)
        }
        DataCommand::Write { file, session } => transfer::write(caller, &file, session),
        DataCommand::Get { table, key, view, session } => {
            let operation = op::Get { table, key, optional: false };
            caller.committed(view.committed).in_session(session)?.run(operation, |rows| {
                rows.iter().try_for_each(|row| output::line(&output::pretty(row)))
            })
        }
        DataCommand::Query { query: QueryArgs { sql, params, view }, session } => {
            let mut caller = caller.committed(view.committed).in_session(session)?;
            caller.call(op::Query { sql, params: values(params) })?;
            caller.print_lines(show::rows)
        }
        DataCommand::Watch(QueryArgs { sql, params, view }) => caller
            .committed(view.committed)
            .follow(op::Watch { sql, params: values(params) }, 0, show::watched),
        DataCommand::Procedure(ProcedureCommand::Add { name, file }) => {
            // One procedure has one hash and one meaning, whichever system saved its file.
            let source = read_text(&file)?.replace("\r\n", "\n").replace('\r', "\n");
            if source.trim().is_empty() {
                return Err(Error::invalid(format!("{} is empty", name_of(&file))));
            }
            let operation = op::AddProcedure { name, source };
            let in_file = |error: Error| {
                if error.known_cause() == Some(Cause::BadProcedure) {
                    error.at(name_of(&file))
                } else {
                    error
                }
            };
            caller.run(operation, show::receipts).map_err(in_file)
        }
        DataCommand::Procedure(ProcedureCommand::List(view)) => {
            caller.committed(view.committed).run(op::Procedures {}, show::procedures)
        }
        DataCommand::Procedure(ProcedureCommand::Remove { name }) => {
            caller.run(op::RemoveProcedure { name }, show::receipts)
        }
        DataCommand::Index(IndexCommand::Add(IndexArgs { table, columns })) => {
            caller.run(op::AddIndex { table, columns }, show::receipts)
        }
        DataCommand::Index(IndexCommand::List(view)) => {
            caller.committed(view.committed).run(op::Indexes {}, show::indexes)
        }
        DataCommand::Index(IndexCommand::Remove(IndexArgs { table, columns })) => {
            caller.run(op::RemoveIndex { table, columns }, show::receipts)
        }
        DataCommand::Import { table, file, options } => {
            transfer::import(context, &table, &file, &options)
        }
        DataCommand::Export { table, format, out, view } => {
            transfer::export(caller.committed(view.committed), &table, format, out.as_deref())
        }
        DataCommand::Tables(view) => caller
            .committed(view.committed)
            .run(op::Tables {}, |tables| show::columns(tables, &["table"], "no table has rows")),
        DataCommand::Log { last, view } => {
            caller.committed(view.committed).run(op::Log { last }, show::log)
        }
        DataCommand::Conflicts { command: None, view } => {
            caller.committed(view.committed).run(op::Conflicts {}, show::conflicts)
        }
        DataCommand::Conflicts {
            command: Some(ConflictsCommand::Dismiss { ids, all }), ..
        } => caller.run(op::DismissMany { ids, all }, show::receipts_if_any),
        DataCommand::Conflicts { command: Some(ConflictsCommand::Redo { ids, all }), .. } => {
            caller.run(op::Redo { ids, all }, show::receipts_if_any)
        }
        DataCommand::Receipt { id, wait, server } => {
            let (caller, operation) = (
                caller.in_session(SessionArgs { server, ..SessionArgs::default() })?,
                op::Receipt { id, wait },
            );
            if wait {
                caller.follow(operation, signals::INTERRUPTED, |receipt| {
                    show::receipts(&[parse(receipt)?])
                })
            } else {
                caller.run(operation, show::receipts)
            }
        }
    }
}

fn write_one(context: &Context, write: Write, session: SessionArgs) -> Result<()> {
    write.check_alone()?;
    context.caller().in_session(session)?.run(op::Write { writes: vec![write] }, show::receipts)
}

fn values(params: Vec<String>) -> Vec<Value> {
    params
        .into_iter()
        .map(|param| serde_json::from_str(&param).unwrap_or(Value::String(param)))
        .collect()
}
