//! Commands about who belongs to a collection.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bayou::call::files::Readers;
use bayou::call::op::Terms;
use bayou::call::{Text, format_time, is_ticket, op};
use bayou::{DeviceKey, Error, Result};
use serde_json::{Value, json};

use super::files::{is_standard_output, write_text};
use super::{Context, invite, show};
use crate::args::{MemberCommand, PrimaryCommand, RootKeyArg, RootKeyCommand, TermsArgs};
use crate::input::{at, file_error, name_of, read_text};
use crate::output::{self, printable, text_of};

const REVOKED: &str = "Revoked. Each device acts on it as soon as a sync brings it there.";
const REVOKED_IN_PART: &str = "Revoked, but the device keeps other certificates. Revoke each where its issuer \
    or the root key is, or for other collections on this node, with --all-collections.";
const GIVING_WAY: &str = "At its next sync this replica moves to the rival chain, and keeps its old data as a backup in its directory.";
const RETIRED: &str =
    "Retired. The peer has all of this device's writes, and the data here stays readable.";

pub fn run(context: &Context, command: MemberCommand) -> Result<()> {
    match command {
        MemberCommand::Init { name, root_key, level } => {
            init(context, name, root_key.as_deref(), level)
        }
        MemberCommand::Upgrade { force } => context.tell(op::Upgrade { force }, |upgraded| {
            format!("The collection is at level {}.", upgraded["level"])
        }),
        MemberCommand::Id => {
            context.access.create()?;
            context.tell(op::Id {}, |result| text_of(&result["device"]))
        }
        MemberCommand::Invite { terms, valid_for, listen } => {
            invite::run(context, terms.into(), valid_for, listen)
        }
        MemberCommand::Join { with } => join(context, with),
        MemberCommand::Grant { device, out, terms, root_key } => {
            grant(context, device, &out, terms.into(), &root_key)
        }
        MemberCommand::Revoke { device, crl, root_key, all_collections } => {
            let operation = op::Revoke {
                device: device.clone().map(Text::from),
                revocation: crl.as_deref().map(read_text).transpose()?,
                root_key: root_key.read(context)?,
                all_collections,
            };
            let revoked = revoke(context, operation, device);
            revoked.map_err(|error| crl.iter().fold(error, |error, file| error.at(name_of(file))))
        }
        MemberCommand::Members => context.run(op::Members {}, show::members),
        MemberCommand::Collections => context.run(op::Collections {}, |all| {
            show::columns(
                all,
                &["name", "replica", "collection"],
                "this node has no collection yet",
            )
        }),
        MemberCommand::Retire { address } => retire(context, address),
        MemberCommand::Primary(PrimaryCommand::HandOver { device }) => {
            let sentence = format!("Handed over. {device} starts to commit once it has synced.");
            context.tell(op::HandOver { device: device.into() }, |_| sentence)
        }
        MemberCommand::Primary(PrimaryCommand::TakeOver { root_key }) => {
            take_over(context, root_key.read(context)?)
        }
        MemberCommand::RootKey(RootKeyCommand::Export) => {
            context.tell(op::ExportRootKey {}, |key| text_of(&key["phrase"]))
        }
        MemberCommand::RootKey(RootKeyCommand::Import { file }) => {
            let root_key = context.access.read_key(&file)?.into();
            context
                .tell(op::ImportRootKey { root_key }, |_| "This device keeps the root key.".into())
        }
        MemberCommand::Primary(PrimaryCommand::GiveWay) => {
            context.tell(op::GiveWay {}, |_| GIVING_WAY.into())
        }
    }
}

fn take_over(context: &Context, root_key: Option<Text<DeviceKey>>) -> Result<()> {
    let status = context.ask(op::Status {})?.remove(0);
    context.tell(op::TakeOver { root_key }, |_| "This device is now the primary.".into())?;
    let Some(secs) = status["last_commit_at"].as_u64() else { return Ok(()) };
    let age_secs =
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |now| now.as_secs()).saturating_sub(secs);
    output::note(&format!(
        "note: it goes on from commit {}, which arrived {} ago, at {}; any later commits lose to it",
        status["csn"],
        output::age(age_secs),
        format_time(secs)
    ));
    Ok(())
}

fn revoke(context: &Context, operation: op::Revoke, named: Option<String>) -> Result<()> {
    // A client knows no members.
    let standing = || -> Vec<Value> {
        let members = context.ask(op::Members {}).unwrap_or_default();
        members.into_iter().filter(|member| member["state"] != "revoked").collect()
    };
    let before = standing();
    let mut caller = context.caller();
    caller.call(operation)?;
    let after = standing();
    let kept = caller.finish()?.map(|line| super::parse(&line?)).collect::<Result<Vec<_>>>()?;
    if !context.json {
        output::line(if kept.is_empty() { REVOKED } else { REVOKED_IN_PART })?;
    }
    for access in &kept {
        if context.json {
            output::json_line(&access.to_string())?;
        }
        let issuer = access["issuer"].as_str().unwrap_or("the root key");
        output::note(&format!(
            "warning: the device still gets into {}, with a certificate from {issuer}",
            printable(&text_of(&access["name"]))
        ));
    }
    for member in
        before.iter().filter(|member| after.iter().all(|left| left["device"] != member["device"]))
    {
        let device = text_of(&member["device"]);
        if named.as_ref() != Some(&device) {
            let name = member["name"].as_str().map(|name| format!(" ({})", printable(name)));
            output::note(&format!("note: this cuts off {device}{}", name.unwrap_or_default()));
        }
    }
    Ok(())
}

fn retire(context: &Context, address: String) -> Result<()> {
    let status = context.ask(op::Status {})?;
    context.tell(op::Retire { address }, |_| RETIRED.into())?;
    let root_key = root_key_file(context, &status[0]["collection"]);
    if root_key.exists() {
        output::note(&format!(
            "note: the root key stays here; the others need it to revoke or to replace a primary: {}",
            root_key.display()
        ));
    }
    Ok(())
}

fn root_key_file(context: &Context, collection: &Value) -> PathBuf {
    context.access.dir.join(format!("collections/{}.root-key", text_of(collection)))
}

fn init(context: &Context, name: String, key_file: Option<&Path>, level: Option<u8>) -> Result<()> {
    let new_file = key_file.filter(|path| *path != Path::new("-") && !path.exists());
    if let Some(path) = new_file {
        let readers = Readers::Maker.outside(&context.access.dir, path);
        DeviceKey::generate()?.save_for(path, readers).map_err(file_error)?;
    }
    let is_used_key = key_file.is_some() && new_file.is_none();
    let create = || {
        let root_key =
            key_file.map(|path| context.access.read_key(path).map(Text::from)).transpose()?;
        context.access.create()?;
        let mut caller = context.caller();
        caller.call(op::Create { name, root_key, level }).map(|()| caller)
    };
    let caller = create().inspect_err(|_| drop(new_file.map(std::fs::remove_file)))?;
    if is_used_key {
        output::note(
            "note: if this key and name have made a collection before, this starts a rival to it; to add a device \
             to that one, use `bayou grant --root-key` and `bayou join`",
        );
    }
    caller.print(|results| {
        let made = &results[0];
        let default = root_key_file(context, &made["collection"]);
        output::line(&format!(
            "Made the collection {}, with this device as its primary.\n\
             Its root key can replace a lost primary, so keep a copy of it off this device:\n  {}\n\
             Add a device with `bayou invite`.",
            made["name"],
            key_file.unwrap_or(&default).display()
        ))
    })
}

fn join(context: &Context, with: String) -> Result<()> {
    let file = (!is_ticket(&with)).then(|| Path::new(&with));
    let text = file.map_or(Ok(with.clone()), read_text)?;
    let (certificate, ticket) =
        if is_ticket(&text) { (None, Some(text)) } else { (Some(text), None) };
    let next = if ticket.is_some() {
        "Run `bayou serve` to stay in sync."
    } else {
        "Get its data with `bayou sync ADDR`, or run `bayou serve`."
    };
    if ticket.is_none() && !context.access.dir.join("device.key").exists() {
        return Err(Error::invalid(format!(
            "{} has no device key yet, so no certificate can be for it; give the right --dir, or \
             run `bayou id` and have that id granted",
            context.access.dir.display()
        )));
    }
    context.access.create()?;
    let joined = context.tell(op::Join { certificate, ticket }, |joined| {
        match joined["replica"].as_bool() {
            Some(false) => {
                format!("Joined {} as a client. Read and write with --server ADDR.", joined["name"])
            }
            _ => format!("Joined {}. {next}", joined["name"]),
        }
    });
    joined.map_err(|error| file.iter().fold(error, |error, file| error.at(name_of(file))))
}

fn grant(
    context: &Context,
    device: String,
    out: &Path,
    terms: Terms,
    root_key: &RootKeyArg,
) -> Result<()> {
    if out == Path::new("-") && context.json {
        return Err(Error::invalid("with --json, name a file instead of -"));
    }
    let mut certificates = 0;
    write_text(context, out, |file| {
        let granted = context.ask(op::Grant {
            device: device.clone().into(),
            terms,
            root_key: root_key.read(context)?,
        })?;
        let pem = text_of(&granted[0]["certificate"]);
        certificates = pem.matches("BEGIN CERTIFICATE").count();
        file.write_all(pem.as_bytes()).map_err(at(out))
    })?;
    let (kind, file) =
        (if certificates > 2 { "delegation" } else { "grant" }, printable(&out.to_string_lossy()));
    if context.json {
        output::line(&json!({"device": device, "file": file, "kind": kind}).to_string())
    } else if is_standard_output(out) {
        Ok(())
    } else {
        output::line(&format!(
            "Wrote a {kind} to {file}. On the other device, run `bayou join {file}`."
        ))
    }
}

impl RootKeyArg {
    fn read(&self, context: &Context) -> Result<Option<Text<DeviceKey>>> {
        self.root_key
            .as_deref()
            .map(|path| context.access.read_key(path).map(Text::from))
            .transpose()
    }
}

impl From<TermsArgs> for Terms {
    fn from(TermsArgs { rights, delegate, expires, name }: TermsArgs) -> Self {
        Self { rights: Some(rights), delegate, expires_in: expires, name }
    }
}
