//! The `bayou` command as its users meet it: real processes, real files, and loopback.

mod bad_input;
mod bundles;
mod damage;
mod data;
mod displaced;
mod faults;
mod limits;
mod meetings;
mod members;
mod outputs;
mod process;
mod sessions;
mod sharing;
mod site;
mod tutorial;
mod unattended;
mod upkeep;
