"""A release that reaches only level 1 is kept out of level 2, and loses nothing by it."""

import unittest

from harness import CLIENT, NEW, OLD, OLD_LEVEL, Case, Node

NEWER_FORMAT = r"format version \d+, but this build reads version 1; upgrade"

needs_level_1 = unittest.skipUnless(OLD_LEVEL == 1, "this release reaches level 2")


@needs_level_1
class Founding(Case):
    def test_a_new_collection_is_at_level_2(self) -> None:
        office = Node(self, "office", NEW)
        office.call("init", "crew")
        self.assertEqual(office.status()["level"], 2)

    def test_a_collection_for_the_release_stays_at_level_1(self) -> None:
        office = self.founder(NEW)
        phone = self.member(office, "phone", NEW)
        self.assertEqual([node.status()["level"] for node in (office, phone)], [1, 1])

    def test_the_release_refuses_a_migrated_store_and_leaves_it_whole(self) -> None:
        office = self.founder(OLD)
        phone = self.member(office, "phone", OLD)
        office.build = phone.build = NEW
        office.fill()
        phone.sync(office)
        phone.fill()
        for node in (office, phone):
            self.assertEqual(node.status()["level"], 1)
            before = node.everything()
            node.build = OLD
            for command in [("get", "counters", "fills"), ("put", "notes", "k", "{}")]:
                self.assertRegex(node.refused(*command), NEWER_FORMAT)
            node.build = NEW
            self.assertEqual(node.everything(), before)
        phone.sync(office)
        self.assert_agree(office, phone)

    def test_a_replica_gives_its_level_once(self) -> None:
        office = self.founder(OLD)
        phone = self.member(office, "phone", NEW)
        phone.sync(office)
        [said] = [it for it in phone.call("log") if it["kind"] == "level"]
        self.assertEqual(said["author"], phone.device)
        stored = [it["id"] for it in office.call("log") if it["kind"] == "lost"]
        self.assertEqual(stored, [said["id"]])
        self.assertEqual(office.call("conflicts"), [])


@needs_level_1
class Upgrading(Case):
    """The release made the collection. Its primary now runs the new build, and the phone not."""

    def setUp(self) -> None:
        super().setUp()
        self.office = self.founder(OLD)
        self.office.fill()
        self.phone = self.member(self.office, "phone", OLD)
        self.office.build = NEW

    def upgrade(self, *flags: str) -> None:
        self.assertEqual(self.office.one("upgrade", *flags), {"level": 2})
        self.assertEqual(self.office.status()["level"], 2)

    def assert_told_to_upgrade(self, old: Node, new: Node) -> None:
        with new.serving() as address:
            self.assertIn("upgrade", old.refused("sync", address))

    def test_it_names_the_active_servers_that_are_behind(self) -> None:
        office, phone = self.office, self.phone
        laptop, thief = (self.member(office, name, OLD) for name in ["laptop", "thief"])
        office.call("revoke", thief.device)
        kiosk = office.admit("kiosk", OLD, *CLIENT)
        with office.serving() as address:
            kiosk.put("kiosk", "--server", address)
        nodes = [office, phone, laptop, thief, kiosk, office.admit("unseen", OLD)]

        behind = [phone, laptop]
        while behind:
            message = office.refused("upgrade")
            named = [node.name for node in nodes if node.device in message]
            self.assertEqual(named, [node.name for node in behind], message)
            self.assertEqual(office.status()["level"], 1)
            node = behind.pop()
            node.build = NEW
            node.sync(office)
        self.upgrade()
        phone.sync(office)
        self.assertEqual(phone.status()["level"], 2)

    def test_a_replica_left_behind_loses_nothing(self) -> None:
        office, phone = self.office, self.phone
        phone.put("before")
        self.upgrade("--force")
        office.put("level 2")
        self.assert_told_to_upgrade(phone, office)
        self.assertEqual(office.notes("--committed"), ["before", "level 2"])

        phone.put("offline")
        self.assertEqual(phone.notes(), ["before", "offline"])
        phone.call("verify")

        phone.build = NEW
        phone.sync(office)
        self.assert_agree(office, phone)
        self.assertEqual(phone.notes(), ["before", "level 2", "offline"])
        self.assertEqual(phone.status()["level"], 2)

    def test_other_collections_still_sync(self) -> None:
        office, phone = self.office, self.phone
        self.upgrade("--force")
        office.found("other")
        office.grant(phone)
        for node in (office, phone):
            node.put(node.name)
        office.start()
        phone.sync(office)
        self.assert_agree(office, phone)
        self.assertEqual(phone.notes(), ["office", "phone"])
        phone.collection = "crew"
        self.assert_told_to_upgrade(phone, office)

    def test_a_hand_over_to_the_release_is_refused(self) -> None:
        self.upgrade("--force")
        self.office.refused("primary", "hand-over", self.phone.device)
        self.assertIsNotNone(self.office.put("still the primary")["csn"])

    def test_the_releases_clients_are_served(self) -> None:
        office = self.office
        early = office.admit("early", OLD, *CLIENT)
        self.upgrade("--force")
        late = office.admit("late", OLD, *CLIENT)
        office.start()
        through = ("--server", office.address, "--session", self.scratch / "token")
        for client in (early, late):
            self.assertIsNotNone(client.put(client.name, *through)["csn"])
        self.assertEqual(early.notes(*through), ["early", "late"])

    def test_the_release_refuses_a_level_2_store(self) -> None:
        office = self.office
        self.upgrade("--force")
        before = office.everything()
        office.build = OLD
        for command in [("get", "counters", "fills"), ("put", "notes", "k", "{}"), ("compact",)]:
            self.assertRegex(office.refused(*command), NEWER_FORMAT)
        office.build = NEW
        self.assertEqual(office.everything(), before)

    def test_the_release_refuses_a_level_2_bundle(self) -> None:
        office, phone = self.office, self.phone
        self.upgrade("--force")
        office.put("level 2")
        files = office.bundle(phone)
        before = phone.everything()
        self.assertRegex(phone.refused("bundle", "apply", *files), NEWER_FORMAT)
        self.assertEqual(phone.everything(), before)
        phone.build = NEW
        phone.call("bundle", "apply", *files)
        self.assertEqual(phone.notes("--committed"), ["level 2"])

    def test_an_upgrade_that_loses_to_a_take_over_returns(self) -> None:
        office, phone = self.office, self.phone
        laptop, tablet = (self.member(office, name, NEW) for name in ["laptop", "tablet"])
        phone.sync(office)
        self.upgrade("--force")
        office.put("level 2")
        laptop.sync(office)
        phone.call("primary", "take-over", "--root-key", office.file("root-key"))
        phone.put("rival")

        for node in (office, laptop, tablet):
            with phone.serving() as address:
                # Writes of level 2 cannot reach the phone, so the two need not end up level.
                node.attempt("sync", address)
            status = node.status()
            # A replica keeps the highest level that it has seen, and warns that its commits lack it.
            level = 1 if node is tablet else 2
            self.assertEqual((status["primary_device"], status["level"]), (phone.device, level))
            self.assertIn("rival", node.notes("--committed"))
            self.assertEqual("level_lost" in node.warnings(), node is not tablet, node.name)

        phone.build = NEW
        for node in (office, laptop, tablet, office, laptop):
            node.sync(phone)
        self.assert_agree(phone, office, laptop, tablet, logs=False)
        self.assertEqual(phone.notes(), ["level 2", "rival"])
        for node in (phone, office, laptop, tablet):
            self.assertEqual(node.status()["level"], 2)
            self.assertNotIn("level_lost", node.warnings())
