//! The signed records that replicas exchange: writes in runs, runs in blocks, and who may sign blocks.

pub(crate) mod block;
pub(crate) mod ids;
pub(crate) mod lineage;
pub(crate) mod loss;
pub(crate) mod marks;
pub(crate) mod op;
pub(crate) mod receipt;
pub(crate) mod run;
pub(crate) mod signed;
