//! `bayou-cert`: the certificate work of a collection, for an authority that is never online.

mod args;
mod explain;
mod files;

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bayou_certs::files::Readers;
use bayou_certs::{
    CertError, Certificate, DeviceKey, Revocation, RevocationSet, Rights, Root, Terms, decode_text,
    expiry_after, format_time,
};
use clap::Parser;

use args::{Command, Issue, Member, Revoke, Verify};
use files::{Failure, deliver, print, read};

fn main() -> ExitCode {
    let now_secs = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
    match run(Command::parse(), now_secs) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("error: {}", failure.message);
            ExitCode::from(failure.exit_code)
        }
    }
}

fn run(command: Command, now_secs: u64) -> Result<(), Failure> {
    match command {
        Command::Keygen { out } => keygen(&out),
        Command::Root { name, key, out } => {
            let root = Root::create(&read(&key, DeviceKey::from_text)?, &name)?;
            deliver(&out, &root.to_pem(), &format!("{}\n", root.collection()))
        }
        Command::Issue(Issue::Grant { root, key, member }) => {
            let (root, key) = (read(&root, Root::from_pem)?, read(&key, DeviceKey::from_text)?);
            let chain = root.grant(&key, member.device, &terms(&member, Rights::ALL, now_secs)?)?;
            deliver(&member.out, &chain.to_pem(), &explain::chain(&chain, now_secs))
        }
        Command::Issue(Issue::Delegate { chain, key, member }) => {
            let (own, key) =
                (read(&chain, Certificate::from_pem)?, read(&key, DeviceKey::from_text)?);
            own.authorize(key.id(), own.rights(), now_secs, &RevocationSet::default())?;
            let terms = Terms { level: own.level(), ..terms(&member, own.rights(), now_secs)? };
            let chain = own.delegate(&key, member.device, &terms)?;
            deliver(&member.out, &chain.to_pem(), &explain::chain(&chain, now_secs))
        }
        Command::Revoke(args) => revoke(&args),
        Command::Show { file } => print(&read(&file, |bytes| show(bytes, now_secs))?),
        Command::Verify(args) => verify(&args, args.at.unwrap_or(now_secs)),
    }
}

fn keygen(out: &Path) -> Result<(), Failure> {
    let key = DeviceKey::generate()?;
    files::deliver_for(Readers::Maker, out, &key.to_pem(), &format!("{}\n", key.id()))
}

fn terms(member: &Member, default_rights: Rights, now_secs: u64) -> Result<Terms, CertError> {
    Ok(Terms {
        rights: member.rights.unwrap_or(default_rights),
        delegate: member.delegate,
        expires: member.expires.map(|lifetime| expiry_after(now_secs, lifetime)).transpose()?,
        name: member.name.clone(),
        ..Terms::default()
    })
}

fn revoke(args: &Revoke) -> Result<(), Failure> {
    let key = read(&args.key, DeviceKey::from_text)?;
    let targets = args.targets.iter().map(|path| read(path, Certificate::from_pem));
    let targets = targets.collect::<Result<Vec<Certificate>, Failure>>()?;
    let first = targets.first().expect("clap requires a target");
    let root = first.root();
    // Whoever may revoke a certificate appears above it, so the signer needs no chain file.
    let signer_chain = explain::lineage(first).skip(1).find(|chain| chain.device() == key.id());
    if signer_chain.is_none() && key.id() != root.key() {
        let (signer, target) = (key.id(), explain::holder(first));
        return Err(Failure::refusal(format!(
            "right not held: {signer} is not above {target}, and so cannot revoke it"
        )));
    }
    let revocation = Revocation::issue(root, &key, signer_chain, &targets)?;
    let revoked = targets.iter().map(|chain| format!("Revoked {}\n", explain::holder(chain)));
    let next = format!("Publish it on any member: bayou revoke --crl {}\n", args.out.display());
    deliver(&args.out, &revocation.to_pem(), &revoked.chain([next]).collect::<String>())
}

fn show(bytes: &[u8], now_secs: u64) -> Result<String, CertError> {
    if has_block(bytes, "X509 CRL") {
        let root = Root::from_pem(bytes)?;
        return Ok(explain::revocation(&Revocation::from_pem(&root, bytes)?, &root));
    }
    if !has_block(bytes, "CERTIFICATE") && has_block(bytes, "PRIVATE KEY") {
        return Ok(format!("Secret key of device {}\n", DeviceKey::from_pem(bytes)?.id()));
    }
    let root = Root::from_pem(bytes)?;
    if count_blocks(bytes, "CERTIFICATE") == 1 {
        return Ok(explain::root(&root));
    }
    Ok(explain::chain(&Certificate::from_pem(bytes)?, now_secs))
}

fn verify(args: &Verify, now_secs: u64) -> Result<(), Failure> {
    let root = read(&args.root, Root::from_pem)?;
    let mut revoked = RevocationSet::default();
    for path in &args.crl {
        revoked.insert(&read(path, |bytes| Revocation::from_pem(&root, bytes))?);
    }
    let report = read(&args.file, |bytes| {
        if has_block(bytes, "X509 CRL") {
            verify_revocation(args, &root, bytes)
        } else {
            verify_chain(args, &root, bytes, &revoked, now_secs)
        }
    })?;
    print(&report)
}

fn verify_revocation(args: &Verify, root: &Root, bytes: &[u8]) -> Result<String, CertError> {
    // Passing over these would let a revocation stand in for the chain that a script expects.
    if args.device.is_some() || args.rights.is_some() || args.at.is_some() || !args.crl.is_empty() {
        let message = "this is a revocation, but --crl, --device, --rights and --at need a chain";
        return Err(CertError::Malformed(message.to_owned()));
    }
    Ok(explain::revocation(&Revocation::from_pem(root, bytes)?, root) + "Valid revocation.\n")
}

fn verify_chain(
    args: &Verify,
    root: &Root,
    bytes: &[u8],
    revoked: &RevocationSet,
    now_secs: u64,
) -> Result<String, CertError> {
    let chain = root.verify(Certificate::from_pem(bytes)?.bytes())?;
    let device = args.device.unwrap_or(chain.device());
    chain.authorize(device, args.rights.unwrap_or(chain.rights()), now_secs, revoked)?;
    let clock_unset = args.at.is_none() && expiry_after(now_secs, Duration::ZERO).is_err();
    if clock_unset && chain.expires().is_some() {
        eprintln!("warning: the clock reads {}, so expiry means little", format_time(now_secs));
    }
    let verdict = if args.crl.is_empty() {
        "Valid, unless revoked: no --crl was given.\n"
    } else {
        "Valid, and not voided by the revocations given.\n"
    };
    Ok(explain::chain(&chain, now_secs) + verdict)
}

fn has_block(bytes: &[u8], label: &str) -> bool {
    count_blocks(bytes, label) > 0
}

/// Only chooses a parser, which then reports whatever is wrong with the text.
fn count_blocks(bytes: &[u8], label: &str) -> usize {
    decode_text(bytes).map_or(0, |text| text.matches(&format!("-----BEGIN {label}-----")).count())
}
