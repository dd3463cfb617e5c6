//! How a node is opened. [`Options`](crate::Options) says what each setting means.

use std::path::PathBuf;

use bayou_certs::DeviceKey;
use bayou_core::Retention;

use crate::machinery::storage::vault::Secret;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub dir: PathBuf,
    pub create: bool,
    pub device_key: Option<DeviceKey>,
    pub secret: Secret,
    pub erase_when_revoked: bool,
    pub cache_dir: Option<PathBuf>,
    pub cache_bytes: usize,
    pub retention: Retention,
    pub on_demand: bool,
}
