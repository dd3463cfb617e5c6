//! What the driver and the engine tell each other about a byte stream.

use bayou_certs::DeviceId;

use crate::Error;

/// Names a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub(super) u64);

/// A byte stream that is private, and whose other end has proved that it holds `peer`'s key.
#[derive(Clone, Debug)]
pub struct ConnectionInfo {
    /// The device at the other end.
    pub peer: DeviceId,
    /// Exactly one of the two ends is the dialer.
    pub is_dialer: bool,
    /// Whether it is more like Bluetooth than like a LAN.
    pub is_slow: bool,
    /// What kind of link it is, for people.
    pub transport: &'static str,
    /// Where it leads, for people.
    pub address: String,
}

/// What a connection's stream should do next.
#[derive(Debug, PartialEq, Eq)]
pub enum Transmit {
    /// Nothing, until the engine has been given something else.
    Idle,
    /// Send these bytes, and ask again when there is room for more.
    Bytes(Vec<u8>),
    /// Close, once all is sent. The engine has forgotten the connection.
    Close(Option<Error>),
}

/// Where a connection stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    /// The peer has shown a valid certificate.
    pub is_member: bool,
    /// The peer holds a replica, and is syncing it.
    pub is_replica: bool,
    /// The peer has said which collections it holds, and none is here.
    pub is_foreign: bool,
    /// The peer is late with a sign of life.
    pub is_suspect: bool,
    /// Differs between two running copies of one device.
    pub instance: Option<u64>,
}
