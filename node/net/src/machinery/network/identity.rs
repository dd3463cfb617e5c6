//! A device's key is its libp2p identity.

use bayou_certs::{DeviceId, DeviceKey};
use bayou_core::{Error, Result};
use libp2p::PeerId;
use libp2p::identity::{Keypair, PublicKey, ed25519};

pub(crate) fn keypair(key: &DeviceKey) -> Keypair {
    Keypair::ed25519_from_bytes(key.seed()).expect("any 32 bytes are an Ed25519 seed")
}

pub(crate) fn peer_of(device: DeviceId) -> Result<PeerId> {
    let key = ed25519::PublicKey::try_from_bytes(device.as_bytes()).map_err(Error::invalid)?;
    Ok(PublicKey::from(key).to_peer_id())
}

pub(crate) fn device_of(peer: PeerId) -> Result<DeviceId> {
    peer.to_base58()
        .parse()
        .map_err(|_| Error::unauthorized(format!("{peer} is not a device's id")))
}
