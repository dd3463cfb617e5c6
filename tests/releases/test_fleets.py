"""The two builds work in one collection, whichever of them is the primary."""

import random
from pathlib import Path

from harness import (
    CLIENT,
    NEW,
    OLD,
    Case,
    Json,
    Node,
    are_settled,
    booking,
    linked,
    note,
    wait_until,
)


def noise() -> list[Json]:
    """Writes that take several pieces or parts, however they are compressed."""
    source = random.Random(1)
    rows = [{"noise": source.randbytes(4000).hex()} for _ in range(40)]
    return [{"update": [{"put": "bulk", "key": str(n), "row": row}]} for n, row in enumerate(rows)]


class OldPrimary(Case):
    """The office is the primary and runs `ours`. The phone runs `theirs`, and has met nobody."""

    ours: Path = OLD
    theirs: Path = NEW

    def setUp(self) -> None:
        super().setUp()
        self.office = self.founder(self.ours)
        self.office.fill()
        self.phone = self.office.admit("phone", self.theirs)

    def diverge(self) -> None:
        """Each books the same seats, so that the phone's writes end otherwise than it saw."""
        self.phone.fill()
        self.phone.write(booking("moved", "a", "spare"), booking("refused", "b"), *noise())
        self.office.write(booking("office", "a"), booking("office", "b"))

    def assert_converged(self, logs: bool = True) -> None:
        self.assert_agree(self.office, self.phone, logs=logs)
        rows = self.office.rows()
        seats = {row["_key"]: row["by"] for row in rows["seats"]}
        self.assertEqual([seats[it] for it in ["a", "b", "spare"]], ["office", "office", "moved"])
        self.assertEqual(rows["counters"], [{"_key": "fills", "count": 2}])
        self.assertEqual(len(rows["bulk"]), 40)
        reasons = [it["reason"] for it in self.phone.call("conflicts")]
        self.assertEqual(reasons, [f"no seat for {by}" for by in ["third", "third", "refused"]])

    def settle_by_link(self, dialer: Node, other: Node) -> None:
        with linked(dialer, other) as ends:
            for end in ends:
                end.ask("write", writes=[note(end.node.name)])
            wait_until("both hold all", lambda: are_settled(*(it.ask("status")[0] for it in ends)))
            for end in ends:
                self.assertEqual(
                    [it["transport"] for it in end.ask("status")[0]["peers"]], ["link"]
                )
        self.assertEqual(dialer.notes(), ["office", "phone"])

    def settle_by_bundles(self) -> None:
        office, phone = self.office, self.phone
        for author, reader in [(office, phone), (phone, office), (office, phone)]:
            reader.call("bundle", "apply", *reversed(author.bundle(reader, "--max-size", "50KB")))

    def test_tcp_with_the_replica_dialing(self) -> None:
        self.diverge()
        self.phone.sync(self.office)
        self.assert_converged()

    def test_tcp_with_the_primary_dialing(self) -> None:
        self.diverge()
        self.office.sync(self.phone)
        self.assert_converged()

    def test_a_link_with_the_replica_dialing(self) -> None:
        self.diverge()
        self.settle_by_link(self.phone, self.office)
        self.assert_converged()

    def test_a_link_with_the_primary_dialing_and_a_snapshot(self) -> None:
        self.diverge()
        self.office.call("compact")
        self.settle_by_link(self.office, self.phone)
        self.assert_converged(logs=False)

    def test_bundles_in_parts(self) -> None:
        self.diverge()
        self.assertGreater(len(self.phone.bundle(self.office, "--max-size", "50KB")), 1)
        self.settle_by_bundles()
        self.assert_converged()

    def test_a_snapshot_in_a_bundle(self) -> None:
        self.diverge()
        self.office.call("compact")
        self.settle_by_bundles()
        self.assert_converged(logs=False)

    def test_a_snapshot_over_tcp_and_passed_on(self) -> None:
        office, phone = self.office, self.phone
        laptop = office.admit("laptop", self.ours)
        self.diverge()
        office.call("compact")
        self.assertTrue(phone.sync(office)["snapshot"])
        self.assert_converged(logs=False)
        self.assertTrue(laptop.sync(phone)["snapshot"])
        laptop.sync(office)
        self.assert_agree(office, laptop, logs=False)

    def test_daemons_pass_writes_on_through_the_other_build(self) -> None:
        office, phone = self.office, self.phone
        laptop = office.admit("laptop", self.ours)
        # Both ends are passive, so all that they exchange goes through the phone.
        office.start()
        laptop.start()
        phone.start("--peer", office.address, "--peer", laptop.address)
        nodes = [office, phone, laptop]
        wait_until("the phone reaches both", lambda: len(phone.status()["peers"]) == 2)
        for node in nodes:
            node.put(node.name)
        wait_until("all hold all", lambda: are_settled(*(node.status() for node in nodes)))
        self.assert_agree(*nodes)
        self.assertEqual(laptop.notes("--committed"), ["laptop", "office", "phone"])
        for node in nodes:
            node.stop()

    def test_a_ticket(self) -> None:
        office, guest = self.office, Node(self, "guest", self.theirs)
        office.start()
        guest.call("join", office.one("invite", "--name", "guest")["ticket"])
        self.assertEqual(guest.rows(), office.rows())
        guest.sync(office)
        self.assert_agree(office, guest)
        self.assertEqual(office.states()["guest"], "active")

    def test_a_client_keeps_its_session_between_servers_of_both_builds(self) -> None:
        office, phone = self.office, self.phone
        kiosk = office.admit("kiosk", self.theirs, *CLIENT)
        phone.sync(office)
        office.start()
        phone.start()
        session = ("--session", self.scratch / "token")
        receipt = kiosk.put("first", "--server", office.address, *session)
        self.assertIsNotNone(receipt["csn"])
        kiosk.refused("get", "notes", "first", "--server", phone.address, *session, code=4)
        phone.sync(office)
        receipt = kiosk.put("second", "--server", phone.address, *session)
        kiosk.refused("get", "notes", "second", "--server", office.address, *session, code=4)
        phone.sync(office)
        self.assertEqual(kiosk.notes("--server", office.address, *session), ["first", "second"])
        self.assertIsNotNone(kiosk.one("receipt", receipt["id"], "--server", office.address)["csn"])
        self.assertEqual(office.notes(*session), ["first", "second"])
        self.assert_agree(office, phone)

    def test_hand_over_and_back(self) -> None:
        office, phone = self.office, self.phone
        phone.sync(office)
        for giver, taker in [(office, phone), (phone, office)]:
            giver.call("primary", "hand-over", taker.device)
            self.assertIsNone(giver.put(f"from {giver.name}")["csn"])
            giver.sync(taker)
            self.assertIsNotNone(taker.put(f"by {taker.name}")["csn"])
            giver.sync(taker)
            self.assertEqual(giver.status()["primary_device"], taker.device)
        self.assert_agree(office, phone)
        self.assertEqual(len(phone.notes()), 4)

    def test_the_primary_retires_through_the_other_build(self) -> None:
        office, phone = self.office, self.phone
        phone.sync(office)
        office.put("last")
        with phone.serving() as address:
            office.call("retire", address)
        self.assertIsNotNone(phone.put("next")["csn"])
        self.assertEqual(phone.notes("--committed"), ["last", "next"])
        self.assertEqual(phone.states()[None], "retired")

    def test_take_over_and_the_old_primarys_return(self) -> None:
        office, phone = self.office, self.phone
        phone.sync(office)
        office.put("only on the office")
        phone.put("only on the phone")
        phone.call("primary", "take-over", "--root-key", office.file("root-key"))
        office.sync(phone)
        self.assert_agree(phone, office, logs=False)
        status = office.status()
        self.assertEqual((status["primary_device"], status["epoch"]), (phone.device, 2))
        self.assertEqual(office.notes(), ["only on the office", "only on the phone"])

    def test_a_revocation(self) -> None:
        office, phone = self.office, self.phone
        thief = self.member(office, "thief", self.ours)
        kiosk = office.admit("kiosk", self.theirs, *CLIENT)
        stolen = thief.put("stolen")
        phone.sync(thief)
        self.assertEqual(phone.notes(), ["stolen"])
        for node in (thief, kiosk):
            office.call("revoke", node.device)
        phone.sync(office)
        self.assert_agree(office, phone)
        self.assertEqual(phone.notes(), [])
        self.assertEqual(phone.one("receipt", stolen["id"])["outcome"], "denied")
        with phone.serving() as address:
            self.assertIn("revoked", thief.refused("sync", address, code=5))
        with office.serving() as address:
            self.assertIn("revoked", kiosk.refused("get", "t", "k", "--server", address, code=5))


class NewPrimary(OldPrimary):
    ours = NEW
    theirs = OLD
