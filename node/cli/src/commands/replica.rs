//! Commands that sync a replica and look after it.

use std::io::IsTerminal;
use std::path::Path;

use bayou::call::{Cause, op};
use bayou::{Error, Result};
use serde_json::{Value, json};

use super::files::{Piped, absolute, is_standard_output, is_stream, send_to_stream};
use super::{Context, parse, show};
use crate::args::{BundleCommand, ReplicaCommand};
use crate::input::{name_of, read_text};
use crate::output::{self, count, number, size, text_of};

pub fn run(context: &Context, command: ReplicaCommand) -> Result<()> {
    match command {
        ReplicaCommand::Sync { address } => {
            let bar = show_progress(context);
            let mut caller = context.caller();
            let synced = caller.call(op::Sync { address });
            bar.finish_and_clear();
            synced?;
            caller.print(|results| {
                let (sent, received) = (
                    size(number(&results[0]["sent_bytes"])),
                    size(number(&results[0]["received_bytes"])),
                );
                let snapshot =
                    if results[0]["snapshot"] == true { ", with a snapshot" } else { "" };
                output::line(&format!("In sync. Sent {sent} and received {received}{snapshot}."))
            })
        }
        ReplicaCommand::Bundle(command) => bundle(context, command),
        ReplicaCommand::Status => context.run(op::Status {}, |results| show::status(&results[0])),
        ReplicaCommand::Events => {
            context
                .caller()
                .follow(op::Events { quiet: false }, 0, |event| show::event(&parse(event)?))
        }
        ReplicaCommand::Compact { keep } => {
            context.ask(op::Compact { keep })?;
            let store_bytes = number(&context.ask(op::Status {})?[0]["store_bytes"]);
            let sentence = format!("Compacted. The store takes {}.", size(store_bytes));
            output::line(&if context.json {
                json!({"store_bytes": store_bytes}).to_string()
            } else {
                sentence
            })
        }
        ReplicaCommand::Verify => context.tell(op::Verify {}, |checked| {
            let [rows, blocks, runs] =
                [("rows", "committed row"), ("blocks", "block"), ("runs", "signed run")]
                    .map(|(field, noun)| count(number(&checked[field]), noun));
            format!("No damage found in {rows}, {blocks} and {runs}.")
        }),
        ReplicaCommand::Backup { file } => backup(context, &file),
        ReplicaCommand::Restore { file } => {
            context.access.create()?;
            let mut piped = Piped::default();
            let file = piped.place_of(context, &file)?;
            let restored = context.tell(op::Restore { file }, |restored| {
                format!("Restored {}. Sync to get what came after the backup.", restored["name"])
            });
            restored.map_err(|error| piped.named_in(error))
        }
        ReplicaCommand::Forget { force } => context.tell(op::Forget { force }, |_| {
            "Erased the collection from this node. The others still count this device as a member.".into()
        }),
        ReplicaCommand::Rebuild { address } => context.tell(op::Rebuild { address }, rebuilt),
    }
}

fn backup(context: &Context, file: &Path) -> Result<()> {
    if file == Path::new("-") && context.json {
        return Err(Error::invalid("with --json, name a file instead of -"));
    }
    if is_stream(file) {
        send_to_stream(context, file, |file| op::Backup { file })?;
    } else {
        context.ask(op::Backup { file: absolute(file)? })?;
        context.access.release();
    }
    if context.json || is_standard_output(file) {
        return Ok(());
    }
    let key = context.access.dir.join("device.key");
    let store_key = if context.access.has_store_key() { ", and the store key" } else { "" };
    output::line(&format!(
        "Wrote {}. To restore it you also need {}{store_key}.",
        file.display(),
        key.display()
    ))
}

fn rebuilt(result: &Value) -> String {
    let kept = count(number(&result["kept_writes"]), "write");
    let mut lines = vec![format!("Rebuilt, with {kept} that the peer lacked.")];
    if let listed @ 1.. = number(&result["listed_changes"]) {
        lines.push(format!(
            "It also lacked commits, so `bayou conflicts` lists {}.",
            count(listed, "change")
        ));
    }
    if result["may_have_lost_writes"] == true {
        lines.push(
            "Writes that only this device had may be lost, or listed by `bayou conflicts`.".into(),
        );
    }
    if result["lost_primary_role"] == true {
        lines.push("This device is no longer the primary: sync with a replica that knew it to be, or take over again.".into());
    }
    lines.push(format!("The old store is at {}.", text_of(&result["old_store"])));
    lines.join("\n")
}

fn bundle(context: &Context, command: BundleCommand) -> Result<()> {
    match command {
        BundleCommand::Summary => {
            context.tell(op::Summary {}, |result| text_of(&result["summary"]))
        }
        BundleCommand::Create { file, since, readers, max_size } => {
            if file == Path::new("-") && (max_size.is_some() || context.json) {
                return Err(Error::invalid("with --max-size or --json, name a file instead of -"));
            }
            if is_stream(&file) && max_size.is_some() {
                return Err(Error::invalid("with --max-size, name a plain file"));
            }
            let in_summary_file = |error: Error| match &since {
                Some(path) if error.known_cause() == Some(Cause::BadSummary) => {
                    error.at(name_of(path))
                }
                _ => error,
            };
            // The file may be what `--json bundle summary` printed.
            let since = since
                .as_deref()
                .map(read_text)
                .transpose()?
                .map(|text| parse(&text).map_or(text, |json| text_of(&json["summary"])));
            if !is_stream(&file) {
                let operation = op::CreateBundle {
                    file: absolute(&file)?,
                    since,
                    readers,
                    max_bytes: max_size,
                };
                return context
                    .run(operation, |files| show::columns(files, &["bytes", "file"], ""))
                    .map_err(in_summary_file);
            }
            let operation = |file| op::CreateBundle { file, since, readers, max_bytes: None };
            let bytes = send_to_stream(context, &file, operation).map_err(in_summary_file)?;
            let written = json!({"file": file.to_string_lossy(), "bytes": bytes});
            match (is_standard_output(&file), context.json) {
                (true, _) => Ok(()),
                (false, true) => output::line(&written.to_string()),
                (false, false) => show::columns(&[written], &["bytes", "file"], ""),
            }
        }
        BundleCommand::Apply { files } => {
            let mut piped = Piped::default();
            let operation = op::ApplyBundles {
                files: files
                    .iter()
                    .map(|file| piped.place_of(context, file))
                    .collect::<Result<_>>()?,
            };
            context
                .tell(operation, |_| format!("Applied {}.", count(files.len() as u64, "file")))
                .map_err(|error| piped.named_in(error))
        }
    }
}

/// Draws the collection's long transfers until the bar is finished.
fn show_progress(context: &Context) -> indicatif::ProgressBar {
    let bar = output::progress(None, true);
    if std::io::stderr().is_terminal() {
        let (access, request, bar) = (
            context.access.clone(),
            context.caller().request(op::Events { quiet: true }),
            bar.clone(),
        );
        std::thread::spawn(move || {
            access.call(request, &mut |event| {
                let event = parse(&event)?;
                if let (Some(done), Some(total), false) =
                    (event["done"].as_u64(), event["total"].as_u64(), bar.is_finished())
                {
                    bar.set_length(total);
                    bar.set_message(if event["sending"] == true { "sending" } else { "receiving" });
                    bar.set_position(done);
                }
                Ok(())
            })
        });
    }
    bar
}
