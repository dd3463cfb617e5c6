"""What the release stored or printed works in the new build."""

import random
import select
import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest import mock

from harness import CLIENT, NEW, OLD, PATIENCE_SECS, Case, Node, booking


@contextmanager
def cut_when(is_time: Callable[[], bool], port: int) -> Iterator[str]:
    """Gives the address of a proxy for one connection, which hangs up once it is time."""

    def carry() -> None:
        with listener.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
            while ready := select.select([near, far], [], [], PATIENCE_SECS)[0]:
                data = ready[0].recv(1 << 16)
                if not data or is_time():
                    return
                (far if ready[0] is near else near).sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=carry, daemon=True)
        thread.start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        thread.join(PATIENCE_SECS)


class Stores(Case):
    """The release has run a primary and a replica, and both still serve."""

    def setUp(self) -> None:
        super().setUp()
        self.office = office = self.founder(OLD)
        office.start()
        office.fill()
        self.thief = self.member(office, "thief", OLD)
        self.thief.put("stolen")
        self.phone = phone = self.member(office, "phone", OLD)
        phone.sync(self.thief)
        office.call("revoke", self.thief.device)
        phone.start()
        phone.sync(office)
        phone.fill()
        office.write(booking("office", "contested"))
        [self.loser] = phone.write(booking("phone", "contested", "spare"))

        self.before = {node: node.everything() for node in (office, phone)}
        held = self.before[phone]
        self.assertNotEqual(held["rows"], held["committed rows"])
        outcomes = [(it["outcome"], it["csn"] is None) for it in held["conflicts"]]
        self.assertCountEqual(
            outcomes, [("conflict", False), ("denied", False), ("conflict", True)]
        )

    def assert_carries_on(self, logs: bool = True) -> None:
        office, phone = self.office, self.phone
        for node, before in self.before.items():
            node.build = NEW
            self.assertEqual(node.everything(), before, node.name)
        for node in (office, phone):
            node.put(node.name)
        phone.sync(office)
        self.assert_agree(office, phone, logs=logs)
        self.assertEqual(office.notes(), ["office", "phone"])
        self.assertEqual(office.one("receipt", self.loser["id"])["outcome"], "merged")
        by_index = office.call("query", "SELECT _key FROM seats WHERE \"by\" = 'phone'")
        self.assertEqual(by_index, [{"_key": "spare"}])
        with phone.serving() as address:
            self.assertIn("revoked", self.thief.refused("sync", address, code=5))

    def test_closed_cleanly(self) -> None:
        for node in self.before:
            node.stop()
        self.assert_carries_on()

    def test_killed_with_writes_in_the_journal(self) -> None:
        for node, before in self.before.items():
            node.kill()
            bare = Node(self, f"{node.name}-bare", OLD)
            shutil.copytree(
                node.dir, bare.dir, ignore=shutil.ignore_patterns("*.journal", "*.sock")
            )
            self.assertNotEqual(bare.entries(), before["log"], "the journal held nothing")
        self.assert_carries_on()

    def test_the_release_refuses_a_migrated_store_and_does_it_no_harm(self) -> None:
        for node, before in self.before.items():
            node.kill()
            for _ in range(2):
                node.build = NEW
                self.assertEqual(node.everything(), before, node.name)
                node.build = OLD
                self.assertIn("format version 2", node.refused("tables", code=1))
        self.assert_carries_on()

    def test_encrypted_after_a_kill(self) -> None:
        key = self.scratch / "store.key"
        self.phone.kill()
        self.phone.build = NEW
        self.phone.call("store-key", "new", key)
        self.phone.call("store-key", "set", key)
        with mock.patch.dict(self.environment, BAYOU_STORE_KEY=str(key)):
            self.assertEqual(self.phone.everything(), self.before[self.phone])

    def test_compacted(self) -> None:
        for node, before in self.before.items():
            node.call("compact")
            self.before[node] = node.everything()
            self.assertLess(len(self.before[node]["log"]), len(before["log"]))
            node.stop()
        self.assert_carries_on(logs=False)

    def test_restored_from_backups(self) -> None:
        for node in self.before:
            backup = self.scratch / f"{node.name}.backup"
            node.call("backup", backup)
            node.stop()
            key, node.dir = node.dir / "device.key", self.scratch / f"{node.name}-restored"
            node.dir.mkdir(mode=0o700)
            shutil.copy(key, node.dir)
            node.build = NEW
            node.call("restore", backup)
        self.assert_carries_on()


class WrongDigest(Case):
    def test_a_take_over_mends_what_a_damaged_primary_of_the_release_signed(self) -> None:
        office, noise = self.founder(OLD), random.Random(1)
        rows = {f"row{n:05}": {"n": 1000, "pad": noise.randbytes(2000).hex()} for n in range(4500)}
        office.write(*({"update": [{"put": "t", "key": k, "row": row}]} for k, row in rows.items()))
        phone = self.member(office, "phone", NEW)
        office.call("compact")
        # The release checks no page of a file this large, and so misses the row.
        data = bytearray(office.file("bayou").read_bytes())
        key = next(key for key in list(rows)[2000:] if data.count(key.encode()) == 1)
        data[data.find(key.encode()) + 7] ^= 0x40
        office.file("bayou").write_bytes(data)
        phone.write({"update": [{"add": "t", "key": key, "field": "n", "by": 1}]})
        phone.sync(office)

        with phone.serving():
            deadline = time.monotonic() + PATIENCE_SECS
            while [it["kind"] for it in phone.one("status")["warnings"]] != ["wrong_digest"]:
                self.assertLess(time.monotonic(), deadline, "the background check found nothing")
                time.sleep(0.1)
        self.assertIn("take over", phone.refused("verify", code=1))
        phone.call("primary", "take-over", "--root-key", office.file("root-key"))
        office.build = NEW
        with phone.serving() as address:
            office.call("rebuild", address)
        for node in (office, phone):
            node.call("verify")
            self.assertEqual(node.one("get", "t", key, "--committed")["n"], 1001)
            self.assertEqual(node.one("status")["warnings"], [])


class Papers(Case):
    """The release has made each file or text before any node runs the new build."""

    def setUp(self) -> None:
        super().setUp()
        self.office = self.founder(OLD)
        self.office.fill()

    def test_a_whole_bundle(self) -> None:
        phone = self.member(self.office, "phone", OLD)
        reader = self.office.admit("reader", OLD)
        phone.sync(self.office)
        phone.fill()
        phone.call("bundle", "create", self.scratch / "bundle")
        reader.build = NEW
        reader.call("bundle", "apply", self.scratch / "bundle")
        theirs, ours = phone.everything(), reader.everything()
        for part in ["rows", "committed rows", "conflicts", "procedures", "indexes"]:
            self.assertEqual(ours[part], theirs[part], part)
        device = reader.device
        self.assertEqual([it for it in ours["log"] if it["author"] != device], theirs["log"])

    def test_a_summary(self) -> None:
        office = self.office
        phone = self.member(office, "phone", OLD)
        summary, news, whole = (self.scratch / name for name in ["summary", "news", "whole"])
        summary.write_text(phone.one("bundle", "summary")["summary"])
        office.build = NEW
        office.put("news")
        office.call("bundle", "create", news, "--since", summary)
        office.call("bundle", "create", whole)
        self.assertLess(news.stat().st_size, whole.stat().st_size)
        phone.call("bundle", "apply", news)
        self.assert_agree(office, phone)

    def test_a_ticket_outlives_the_inviters_binary(self) -> None:
        office, phone = self.office, Node(self, "phone", NEW)
        with office.serving():
            ticket = office.one("invite", "--name", "phone")["ticket"]
        office.build = NEW
        office.start(port=office.port)
        phone.call("join", ticket)
        phone.sync(office)
        self.assert_agree(office, phone)
        Node(self, "second", NEW).refused("join", ticket, code=5)

    def test_a_session_token(self) -> None:
        office, session = self.office, ("--session", self.scratch / "token")
        phone = self.member(office, "phone", OLD)
        phone.put("mine", *session)
        self.assertEqual(phone.notes(*session), ["mine"])
        office.build = phone.build = NEW
        for guarantee in ["ryw", "mr"]:
            office.refused("get", "notes", "mine", *session, "--guarantees", guarantee, code=4)
        phone.sync(office)
        self.assertEqual(office.notes(*session), ["mine"])

    def test_a_clients_write_whose_only_server_is_gone(self) -> None:
        office = self.office
        phone = self.member(office, "phone", OLD)
        kiosk = office.admit("kiosk", OLD, *CLIENT)
        with phone.serving() as address:
            receipt = kiosk.put("kept", "--server", address)
        self.assertEqual(office.notes(), [])
        office.build = kiosk.build = NEW
        kiosk.sync(office)
        self.assertEqual(office.notes("--committed"), ["kept"])
        self.assertEqual(office.one("receipt", receipt["id"])["outcome"], "applied")

    def test_a_clients_unsent_write_counts_once(self) -> None:
        office = self.office
        kiosk = office.admit("kiosk", OLD, *CLIENT)
        file = kiosk.file("client")
        write = self.scratch / "write.json"
        write.write_text('{"update": [{"add": "unsent", "key": "k", "field": "n", "by": 1}]}')
        office.start()
        # A client saves a write before it sends it.
        with cut_when(lambda: b"unsent" in file.read_bytes(), office.port) as address:
            kiosk.refused("write", write, "--server", address, code=1)
        self.assertNotIn("unsent", office.rows())

        kiosk.build = NEW
        kiosk.sync(office)
        self.assertEqual(office.one("get", "unsent", "k"), {"n": 1})
        self.assertEqual(
            kiosk.one("write", write, "--server", office.address)["outcome"], "applied"
        )
        self.assertEqual(office.one("get", "unsent", "k"), {"n": 1})
