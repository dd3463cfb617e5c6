//! The `bayou` command as its users meet it: real processes, real files, and loopback.

mod advice;
mod bad_input;
mod bundles;
mod conflicts;
mod damage;
mod data;
mod displaced;
mod faults;
mod levels;
mod limits;
mod meetings;
mod members;
mod outputs;
mod process;
mod revoking;
mod secrecy;
mod sessions;
mod sharing;
mod site;
mod take_over;
mod tutorial;
mod unattended;
mod upkeep;
