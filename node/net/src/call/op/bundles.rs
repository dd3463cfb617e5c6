//! Requests that sync by file.

use std::path::PathBuf;

use bayou_certs::DeviceId;
use bayou_core::Result;
use serde::Serialize;

use crate::call::declare::{Handler, request};
use crate::call::results::Results;
use crate::call::text::Text;
use crate::handles::bundle::Bundle;
use crate::handles::collection::Collection;

request! {
    /// What the replica holds, for another device to make a bundle from.
    Summary {}
    on: Collection,
    gives: One(Holdings),
    uses: OnlyTheNode,
    routes: [],
}

impl Handler for Summary {
    async fn run(self, collection: Collection, mut results: Results<'_, Holdings>) -> Result<()> {
        results.give(Holdings { summary: collection.summary().await? })
    }
}

request! {
    /// Writes a bundle.
    CreateBundle {
        /// Where to write it. Further parts get `.2` and so on.
        file: PathBuf,
        /// The summary of a replica, whose holdings are left out.
        since: Option<String>,
        /// The devices to encrypt it to. The default is every server.
        #[serde(default)]
        readers: Vec<Text<DeviceId>>,
        /// Splits it into files of at most this size.
        max_bytes: Option<u64>,
    }
    on: Collection,
    gives: List(BundleFile),
    uses: FilesOrPorts,
    routes: [],
}

impl Handler for CreateBundle {
    async fn run(self, collection: Collection, mut results: Results<'_, BundleFile>) -> Result<()> {
        let bundle = self.since.into_iter().fold(Bundle::new(), Bundle::since);
        let mut bundle = self.max_bytes.into_iter().fold(bundle, Bundle::max_bytes);
        for reader in self.readers {
            bundle = bundle.reader(reader.read()?);
        }
        let files = collection.create_bundle(self.file, bundle).await?;
        results.give_each(files.iter().map(|file| BundleFile {
            bytes: file.metadata().map_or(0, |file| file.len()),
            file: file.to_string_lossy().into(),
        }))
    }
}

request! {
    /// Applies bundles.
    ApplyBundles {
        /// Their files, in any order.
        files: Vec<PathBuf>,
    }
    on: Collection,
    gives: Nothing,
    uses: FilesOrPorts,
    routes: [],
}

impl Handler for ApplyBundles {
    async fn run(self, collection: Collection, _: Results<'_, ()>) -> Result<()> {
        collection.apply_bundles(&self.files).await
    }
}

/// What a replica holds.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Holdings {
    /// For the `since` of another device's bundle.
    summary: String,
}

/// One file of a bundle.
#[derive(Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct BundleFile {
    /// Its size.
    bytes: u64,
    /// Its path.
    file: String,
}
