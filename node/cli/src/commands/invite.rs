//! `bayou invite`: prints a ticket, and answers for it if no `serve` is there to.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use bayou::call::op::Terms;
use bayou::call::{op, parse_duration};
use bayou::{Error, Result, Rights};
use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};
use serde_json::Value;

use super::Context;
use crate::config::Config;
use crate::control::Guest;
use crate::output::{self, text_of};
use crate::signals;

const POLL: Duration = Duration::from_millis(100);
/// How long to stay for a guest that has its certificate, but has not begun to sync.
const FIRST_SYNC: Duration = Duration::from_secs(5);
const LATEST_WRITES: u64 = 4;

pub(super) fn run(
    context: &Context,
    terms: Terms,
    valid_for: String,
    listen: Vec<String>,
) -> Result<()> {
    let deadline = Instant::now().checked_add(parse_duration(&valid_for)?);
    let is_served = context.access.is_served();
    if !is_served {
        // Its listener must end with this command, so the node has to be this process's own.
        while !context.access.host()?
            && let Some(guest) =
                Guest::connect(&context.access.dir).filter(|guest| !guest.is_server)
        {
            guest.ask_to_yield();
        }
        crate::serve::raise_file_limit();
        let configured = Config::load(&context.access.dir, None)?.listen;
        let listen = [listen, configured].into_iter().find(|listen| !listen.is_empty());
        context.ask(op::Serve {
            listen,
            peers: Vec::new(),
            relays: Vec::new(),
            mdns: false,
            passive: true,
        })?;
    }
    let (is_client, members) = (
        terms.rights.as_ref().is_some_and(|rights| {
            rights.read().is_ok_and(|rights| !rights.contains(Rights::SERVER))
        }),
        context.ask(op::Members {})?,
    );
    let joins = latest_joins(context)?;
    let invited =
        context.ask(op::Invite { terms, valid_for: Some(valid_for.clone().into()) })?.remove(0);
    output::line(&if context.json {
        invited.to_string()
    } else {
        describe(&text_of(&invited["ticket"]), &valid_for)
    })?;
    if is_served {
        return Ok(());
    }
    let access = context.access.clone();
    signals::exit_when_stopped(signals::INTERRUPTED, move || access.release())?;
    output::note("Waiting for the other device; Ctrl-C stops.");
    let guest = loop {
        // A device that renews its certificate is listed once more.
        let now = context.ask(op::Members {})?;
        let entries = |list: &[Value], member: &Value| {
            list.iter().filter(|entry| entry["device"] == member["device"]).count()
        };
        match now.iter().find(|member| entries(&now, member) > entries(&members, member)) {
            Some(guest) => break guest["device"].clone(),
            None if context.access.is_served() => return Ok(()),
            None if deadline.is_some_and(|deadline| Instant::now() > deadline) => {
                return Err(Error::failed("the ticket expired unused"));
            }
            None => std::thread::sleep(POLL),
        }
    };
    let redeemed = Instant::now();
    loop {
        std::thread::sleep(POLL);
        let has_joined = latest_joins(context)?
            .iter()
            .any(|join| join["author"] == guest && joins.iter().all(|old| old["id"] != join["id"]));
        let is_syncing = context.ask(op::Status {})?[0]["peers"]
            .as_array()
            .is_some_and(|peers| !peers.is_empty());
        if !is_syncing && (is_client || has_joined || redeemed.elapsed() > FIRST_SYNC) {
            output::note(&format!("{} has joined.", text_of(&guest)));
            return Ok(());
        }
    }
}

/// A guest's `join` write shows that its first sync has begun, even if it was a member before.
fn latest_joins(context: &Context) -> Result<Vec<Value>> {
    let latest = context.ask(op::Log { last: Some(LATEST_WRITES) })?;
    Ok(latest.into_iter().filter(|entry| entry["kind"] == "join").collect())
}

fn describe(ticket: &str, valid_for: &str) -> String {
    let command =
        format!("On the other device, within {valid_for}, run:\n\n  bayou join {ticket}\n");
    // Capitals make a smaller code, and a ticket is read in either case.
    let code = QrCode::with_error_correction_level(ticket.to_uppercase(), EcLevel::L)
        .ok()
        .filter(|_| std::io::stdout().is_terminal());
    let Some(code) = code else { return command };
    // Black on white whatever the terminal's own colours, or some scanners cannot read it.
    let lines: Vec<String> = code
        .render::<Dense1x2>()
        .build()
        .lines()
        .map(|line| format!("\x1b[30;107m{line}\x1b[0m"))
        .collect();
    format!("{}\n\n{command}", lines.join("\n"))
}
