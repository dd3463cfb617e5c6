//! Commands about the key that encrypts a data directory.

use std::path::Path;

use bayou::call::files::Readers;
use bayou::call::{check_store_key, op, refuse_own};
use bayou::{DeviceKey, Error, Result, StoreKey};

use super::Context;
use crate::args::StoreKeyCommand;
use crate::input::{file_error, name_of, read_text};
use crate::output;

pub fn run(context: Context, command: StoreKeyCommand) -> Result<()> {
    let sentence = match command {
        StoreKeyCommand::New { file } => {
            refuse_own(&context.access.dir, &file)?;
            refuse_dash(&file)?;
            StoreKey::generate()?.save(&file).map_err(new_file_error)?;
            warn_if_inside(&context, &file);
            format!(
                "Wrote {}. Keep a copy of it: without the key, nothing that it encrypts can be read.",
                file.display()
            )
        }
        StoreKeyCommand::Set { file } => return set(context, &file),
        StoreKeyCommand::Unseal { file, out } => {
            refuse_own(&context.access.dir, &out)?;
            refuse_dash(&out)?;
            let key = DeviceKey::from_pem(context.access.read_key(&file)?.as_bytes())?;
            key.save_for(&out, Readers::Maker).map_err(new_file_error)?;
            format!("Wrote {}, which is not encrypted.", out.display())
        }
    };
    if context.json { Ok(()) } else { output::line(&sentence) }
}

fn set(mut context: Context, file: &Path) -> Result<()> {
    let new = StoreKey::from_pem(read_text(file)?.as_bytes())
        .map_err(|error| Error::from(error).at(name_of(file)))?;
    // The command may be run again after it was cut short, with the old key or none.
    match check_store_key(&context.access.dir, Some(&new)) {
        Ok(true) => context.access.use_store_key(Some(new.clone())),
        Ok(false) => context.access.use_store_key(None),
        Err(_) => {}
    }
    context.tell(op::SetStoreKey { key: new.to_pem().into() }, |_| {
        format!("Encrypted. From now on every command needs `--store-key {}`.", file.display())
    })?;
    warn_if_inside(&context, file);
    Ok(())
}

fn refuse_dash(file: &Path) -> Result<()> {
    if file == Path::new("-") { Err(Error::invalid("name a file for the key")) } else { Ok(()) }
}

fn new_file_error(error: std::io::Error) -> Error {
    match error.kind() {
        std::io::ErrorKind::AlreadyExists => Error::invalid(error),
        _ => file_error(error),
    }
}

fn warn_if_inside(context: &Context, file: &Path) {
    if let (Ok(dir), Ok(file)) = (context.access.dir.canonicalize(), file.canonicalize())
        && file.starts_with(dir)
    {
        output::note(
            "warning: the key is inside the data directory, so whoever gets that has both",
        );
    }
}
