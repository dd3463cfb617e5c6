//! Tests of the public API, with real nodes on loopback. One binary, since each is slow to link.

mod backup;
mod bundles;
mod clients;
mod collections;
mod conflicts;
mod examples;
mod lifecycle;
mod live;
mod membership;
mod proxy;
mod revocation;
mod routes;
mod sessions;
mod support;
mod writes;
