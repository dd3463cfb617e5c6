//! The tables of a store, and the keys of its local records. `docs/formats.md` specifies them.

/// Name → a record of this node's own; see [`local`].
pub(crate) const LOCAL: &str = "local.1";
/// Cell → committed value. One of the two is the state, and the other holds a snapshot that is still
/// arriving. They trade places when it is whole.
pub(crate) const STATES: [&str; 2] = ["state-a.1", "state-b.1"];
/// Index number, indexed values, row key → the row key's length.
pub(crate) const INDEX: &str = "index.1";
/// Escaped cell, position → what the tentative write there left in the cell.
pub(crate) const LAYER: &str = "layer.1";
/// As [`INDEX`], then the position, for each row in [`LAYER`].
pub(crate) const LAYER_INDEX: &str = "layer-index.1";
/// Position → what that tentative write read and wrote, unless it was blind and applied.
pub(crate) const EFFECTS: &str = "effects.1";
/// Length, prefix, position → nothing: the write there read keys with that prefix.
pub(crate) const READS: &str = "reads.1";
/// Height → when it was stored, and the block.
pub(crate) const BLOCKS: &str = "blocks.1";
/// Log, last number → what receipts need to know, for the runs in [`BLOCKS`].
pub(crate) const COMMITTED_RUNS: &str = "committed-runs.1";
/// Run key → author, compressed tentative run.
pub(crate) const RUNS: &str = "runs.1";
/// Log, last number, run key → nothing.
pub(crate) const RUNS_BY_LOG: &str = "runs-by-log.1";

pub(super) const ALL: [&str; 12] = [
    LOCAL,
    STATES[0],
    STATES[1],
    INDEX,
    BLOCKS,
    COMMITTED_RUNS,
    RUNS,
    RUNS_BY_LOG,
    LAYER,
    LAYER_INDEX,
    EFFECTS,
    READS,
];

/// Keys of the `local` table. Those that end in `/` are prefixes.
pub(crate) mod local {
    /// Block hash → nothing: a block that this replica held and that lost to a rival.
    pub(crate) const ABANDONED: &[u8] = b"abandoned/";
    /// What the last check of the state against its digest found.
    pub(crate) const AUDIT: &[u8] = b"audit";
    /// Bundle, part → nothing: applied.
    pub(crate) const BUNDLE: &[u8] = b"bundle/";
    /// The root certificate, and this device's chain.
    pub(crate) const CERTIFICATES: &[u8] = b"certificates";
    /// What the primary has learnt about its own clock.
    pub(crate) const CLOCK: &[u8] = b"clock";
    /// The highest epoch that a peer has spoken of.
    pub(crate) const EPOCH: &[u8] = b"epoch";
    /// The store's format version, as four bytes, big-endian.
    pub(crate) const FORMAT: &[u8] = b"format";
    /// Hash of a ticket's secret → the invitation.
    pub(crate) const INVITE: &[u8] = b"invite/";
    /// When the store was found without the journal that it needed, in seconds.
    pub(crate) const JOURNAL_MISSED: &[u8] = b"journal-missed";
    /// The highest level of any block or run that this replica has held.
    pub(crate) const LEVEL: &[u8] = b"level";
    pub(crate) const LINEAGE: &[u8] = b"lineage";
    /// `staging` holds cells of several commits. The size of the largest of their states.
    pub(crate) const MIXED: &[u8] = b"mixed";
    /// The sending device unless it was a bundle, parcel hash → the start of a parcel whose transfer was cut.
    pub(crate) const PARTIAL: &[u8] = b"partial/";
    /// How far the blocks of a bundle have been replayed into `staging`.
    pub(crate) const REPLAY: &[u8] = b"replay";
    /// Revocation id → the revocation.
    pub(crate) const REVOCATION: &[u8] = b"revocation/";
    /// The tentative runs, and the hand-over, that a peer is known to hold as well.
    pub(crate) const SHARED: &[u8] = b"shared";
    /// How far `staging` has come.
    pub(crate) const STAGING: &[u8] = b"staging";
    /// The rival chain that this replica holds out against, and the peers that hold out against its own.
    pub(crate) const STANDOFF: &[u8] = b"standoff";
    /// On the primary, the state's digest and the block that it belongs to. It sorts beside
    /// `META`, since the two change together.
    pub(crate) const DIGEST: &[u8] = b"~digest";
    /// The place of the first record of the journal that the store lacks.
    pub(crate) const JOURNAL: &[u8] = b"~journal";
    pub(crate) const META: &[u8] = b"~meta";
}
