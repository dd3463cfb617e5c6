//! The rows and the nodes that the measurements share.

use std::path::Path;
use std::time::Instant;

use bayou::{Collection, Grant, Network, Node, Options, StoreKey, Write};
use serde::{Deserialize, Serialize};

use crate::Result;

pub const COLLECTION: &str = "bench";
pub const TABLE: &str = "t";
pub const VALUE_BYTES: usize = 100;
/// Writes saved by one call when a store is filled.
const BATCH_BYTES: usize = 2 << 20;

#[derive(Serialize, Deserialize)]
pub struct Letters {
    pub v: String,
}

/// Twelve bytes.
pub fn key(number: u64) -> String {
    format!("k{number:011}")
}

pub fn letters(random: &mut fastrand::Rng, count: usize) -> Letters {
    Letters { v: (0..count).map(|_| random.lowercase()).collect() }
}

/// How a store is filled.
#[derive(Clone, Copy)]
pub struct Load {
    pub rows: u64,
    pub value_bytes: usize,
    pub is_shuffled: bool,
    /// Each write is saved, and so signed, by itself.
    pub is_one_by_one: bool,
}

impl Load {
    pub const fn of(rows: u64) -> Self {
        Self { rows, value_bytes: VALUE_BYTES, is_shuffled: false, is_one_by_one: false }
    }

    pub async fn write_to(self, collection: &Collection) -> Result<()> {
        let (mut random, mut numbers) = (fastrand::Rng::with_seed(1), Vec::from_iter(0..self.rows));
        if self.is_shuffled {
            random.shuffle(&mut numbers);
        }
        for batch in
            numbers.chunks(if self.is_one_by_one { 1 } else { BATCH_BYTES / self.value_bytes })
        {
            let writes: Vec<Write> = batch
                .iter()
                .map(|number| {
                    Write::new().put(TABLE, &key(*number), &letters(&mut random, self.value_bytes))
                })
                .collect();
            collection.write_all(&writes).await?;
        }
        Ok(())
    }
}

const STORE_KEY: [u8; 32] = [7; 32];

/// With the store key, if the node is encrypted.
pub fn options_of(dir: &Path) -> Options {
    let key = dir.join("data.key").exists().then(|| StoreKey::from_bytes(STORE_KEY));
    key.into_iter().fold(Options::new(dir), Options::store_key)
}

pub fn open(dir: &Path) -> Result<Node> {
    Ok(options_of(dir).open()?)
}

/// Opens a node, and encrypts it if it is not yet.
pub fn encrypted(dir: &Path) -> Result<Node> {
    Ok(Options::new(dir).store_key(StoreKey::from_bytes(STORE_KEY)).open()?)
}

pub async fn listen(node: &Node) -> Result<String> {
    Ok(node.serve(Network::new().listen("127.0.0.1:0")).await?.remove(0))
}

/// Makes a node in `dir/NAME` for each name. The first is the primary, and all have met it.
pub async fn members<const N: usize>(
    dir: &Path,
    names: [&str; N],
) -> Result<[(Node, Collection); N]> {
    let primary = Node::open(dir.join(names[0]))?;
    let (collection, address) = (primary.create(COLLECTION).await?, listen(&primary).await?);
    let mut all = vec![(primary, collection.clone())];
    for name in &names[1..] {
        let node = Node::open(dir.join(name))?;
        node.join(collection.grant(node.device(), Grant::new()).await?).await?;
        all.push((node.clone(), node.collection(COLLECTION)?));
    }
    for (_, collection) in all[1..].iter().chain(&all[1..]) {
        collection.sync(&address).await?;
    }
    all.try_into().map_err(|_| "one node for each name".into())
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// In seconds.
pub fn time(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

/// The median over five rounds of the seconds that one of `count` calls takes.
pub fn time_each(count: u64, mut work: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let round = |round| {
        Ok(time(|| (round * count..(round + 1) * count).try_for_each(&mut work))? / count as f64)
    };
    (0..5).map(round).collect::<Result<_>>().map(median)
}

pub fn copy_dir(from: &Path, to: &Path) -> Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let (from, to) = entry.map(|entry| (entry.path(), to.join(entry.file_name())))?;
        if from.is_dir() {
            copy_dir(&from, &to)?;
        } else {
            std::fs::copy(&from, &to)?;
            // Or writing the copy out would be timed with whatever comes next.
            std::fs::File::open(&to)?.sync_all()?;
        }
    }
    Ok(())
}
