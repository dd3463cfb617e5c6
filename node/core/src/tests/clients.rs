//! A client's retries, where its writes have moved between logs.

use serde_json::json;

use super::{increment, put, synced};
use crate::testing::{ClientMachine, World};
use crate::{Client, Draft, Error, Frontier, Guarantees, Result, Token, View, Write, Written};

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

#[test]
fn a_retry_counts_once_through_a_server_with_another_version_of_its_procedure() {
    let mut world = synced(2);
    let client = ClientMachine::new(&mut world);
    let source = r#"let row = get("t", "counter"); put("t", "counter", #{v: (row?.v ?? 0) + 1});"#;
    world.save(0, vec![Draft::add_procedure("count", source).unwrap()]).unwrap();
    world.sync(1, 0).unwrap();
    world.save(1, vec![Draft::add_procedure("count", &format!("{source} ")).unwrap()]).unwrap();
    let count = Write::new().merge("count", &json!({}));
    leave_unanswered(&mut world, &client, count.clone());

    write(&mut world, &client, 1, count);
    world.sync(1, 0).unwrap();
    assert_eq!(world.value(0, "counter"), json!(1));
}

#[test]
fn a_write_that_could_not_be_saved_is_never_sent() {
    let mut world = synced(1);
    let machine = ClientMachine::new(&mut world);
    let save = Box::new(|_: &[u8]| Err(Error::failed("the disk is full")));
    let (host, file) = (world.replica(0).device().host.clone(), machine.file());
    let mut client = Client::open(machine.key.clone(), host, Some(&file), None, save).unwrap();
    let twice = machine.call(&mut world, 0, usize::MAX, async |_, call| {
        let first = client.write(call, &[increment()], Frontier::default()).await;
        Ok([first, client.write(call, &[increment()], Frontier::default()).await])
    });
    assert!(twice.unwrap().iter().all(Result::is_err));
    assert_eq!(world.value(0, "counter"), json!(null));
}

/// Writes through node 1, in a session that has read a write to "k" which only that node has.
fn write_after_a_read(world: &mut World, client: &ClientMachine, writes: &[Write]) {
    let mut token = Token::default();
    world.write(1, put("k", "read"));
    world.read(1, View::Full, |reading| reading.serve(&mut token, Guarantees::ALL));
    let needs = token.needs_to_write(world.root.collection(), Guarantees::ALL).unwrap();
    client
        .call(world, 1, usize::MAX, async |client, call| client.write(call, writes, needs).await)
        .unwrap();
}

/// A clone has written "k" through node 1, after reading there, and its original has won the fork.
fn forked_after_a_read() -> (World, ClientMachine) {
    let mut world = synced(2);
    let client = ClientMachine::new(&mut world);
    write(&mut world, &client, 0, put("first", 1));
    world.sync(1, 0).unwrap();
    let clone = client.clone_in(&mut world);
    write_after_a_read(&mut world, &clone, &[put("k", "clone"), increment()]);
    write(&mut world, &clone, 1, put("next", "clone"));
    write(&mut world, &client, 0, put("winner", 1));
    (world, clone)
}

#[test]
fn writes_that_lost_a_fork_keep_their_place_when_they_move() {
    let (mut world, clone) = forked_after_a_read();
    write(&mut world, &clone, 0, put("other", 1));
    assert_eq!(world.value(0, "k"), json!(null), "they wait for what their session had read");

    let (mut world, clone) = forked_after_a_read();
    world.sync(1, 0).unwrap();
    write(&mut world, &clone, 0, put("k", "later"));
    assert_eq!(["k", "counter"].map(|key| world.value(0, key)), [json!("later"), json!(1)]);
}

#[test]
fn a_client_that_becomes_a_replica_lists_once_the_writes_that_lost_a_fork() {
    let (mut world, clone) = forked_after_a_read();
    let chain = world.grant(clone.key.id(), &Default::default());
    let (node, file) = (world.add_member(clone.key.clone(), chain), clone.file());
    let commits = [(); 2].map(|()| {
        let runs = Client::runs_left_behind(&file).unwrap();
        world.with_engine(node, |engine, id| engine.inherit(id, runs)).unwrap();
        (0..2).for_each(|_| _ = world.sync(node, 0).unwrap());
        world.csn(0)
    });
    assert_eq!((world.conflicts(0).len(), commits[0]), (3, commits[1]));
}

#[test]
fn a_write_that_loses_a_fork_on_its_first_offer_is_delivered_before_it_is_acknowledged() {
    let mut world = synced(1);
    let client = ClientMachine::new(&mut world);
    write(&mut world, &client, 0, put("first", 1));
    let clone = client.clone_in(&mut world);
    let winner = write(&mut world, &client, 0, put("k", 1));

    let moved = write(&mut world, &clone, 0, increment());
    assert_ne!(moved.receipts[0].id.log, winner.receipts[0].id.log);
    assert_eq!(world.value(0, "counter"), json!(1));
}

#[test]
fn held_back_writes_are_listed_when_their_device_retires_and_not_when_that_is_refused() {
    let mut world = synced(2);
    let client = ClientMachine::new(&mut world);
    write_after_a_read(&mut world, &client, &[increment()]);
    let chain = world.grant(client.key.id(), &Default::default());
    let node = world.add_member(client.key.clone(), chain);
    let runs = Client::runs_left_behind(&client.file()).unwrap();
    world.with_engine(node, |engine, id| engine.inherit(id, runs)).unwrap();
    world.sync(node, 0).unwrap();

    for (heir, listed) in [(world.new_key().id(), vec![]), (world.device(0), vec![increment()])] {
        let began = world.with_engine(node, |engine, id| engine.begin_retiring(id, heir));
        let conflicts = Vec::from_iter(world.conflicts(node).into_iter().map(|entry| entry.write));
        assert_eq!((began.is_ok(), conflicts), (!listed.is_empty(), listed));
    }
}
