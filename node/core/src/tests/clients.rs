//! A client's retries, where its writes have moved between logs.

use serde_json::json;

use super::{increment, put, synced};
use crate::testing::{ClientMachine, World};
use crate::{Frontier, Result, Write, Written};

fn write(world: &mut World, client: &ClientMachine, server: usize, write: Write) -> Written {
    write_within(world, client, server, write, usize::MAX).unwrap()
}

fn write_within(
    world: &mut World,
    client: &ClientMachine,
    server: usize,
    write: Write,
    turns: usize,
) -> Result<Written> {
    client.call(world, server, turns, async |client, call| {
        client.write(call, &[write], Frontier::default()).await
    })
}

/// Cuts the call later each time, until the client has saved the write. No server has it yet.
pub(super) fn leave_unanswered(world: &mut World, client: &ClientMachine, write: Write) {
    let saved = |client: &ClientMachine| client.open().status().tentative;
    let (before, csn) = (saved(client), world.csn(0));
    for turns in 0.. {
        write_within(world, client, 0, write.clone(), turns).unwrap_err();
        if saved(client) > before {
            break;
        }
    }
    assert_eq!((world.csn(0), world.status(0).tentative), (csn, 0));
}

#[test]
fn a_retry_gives_the_session_the_write_that_was_retried() {
    let mut world = synced(1);
    let client = ClientMachine::new(&mut world);
    leave_unanswered(&mut world, &client, increment());
    client.reboot();
    let later = write(&mut world, &client, 0, put("later", 1));

    let retried = write(&mut world, &client, 0, increment());
    let (id, heads) = (retried.receipts[0].id, &retried.frontier.heads);
    assert_ne!(id.log, later.receipts[0].id.log);
    assert_eq!(Vec::from_iter(heads.iter().map(|head| head.last_write())), [id]);
    assert_eq!(world.value(0, "counter"), json!(1));
}

#[test]
fn a_retry_on_the_losing_side_of_a_fork_is_answered_with_its_own_write() {
    let mut world = synced(1);
    let client = ClientMachine::new(&mut world);
    write(&mut world, &client, 0, put("first", 1));
    let clone = client.clone_in(&mut world);
    leave_unanswered(&mut world, &clone, increment());
    let winner = write(&mut world, &client, 0, put("k", 1));

    let retried = write(&mut world, &clone, 0, increment());
    assert_ne!(retried.receipts[0].id.log, winner.receipts[0].id.log);
    assert_eq!(world.value(0, "counter"), json!(1));
}
