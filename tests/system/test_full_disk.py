"""A node's disk fills up, and later has room again."""

import errno
import json
import shutil
import subprocess

from harness import (
    PORT,
    SystemTest,
    random_rows,
    wait_for_commits,
    wait_until,
    writes_of,
)

PRIMARY = f"10.0.0.1:{PORT}"
ROOM_BYTES = 1 << 20


class FullDisk(SystemTest):
    """With no daemon on the small disk, so that every command opens the store anew."""

    def setUp(self) -> None:
        super().setUp()
        disk = self.scratch / "disk"
        disk.mkdir()
        self.mount(disk, "-t", "tmpfs", "-o", "size=64m", "tmpfs")
        self.ballast = disk / "ballast"
        lan = self.switch("switch")
        self.primary = self.node(self.host("primary"))
        self.small = self.node(self.host("small"), disk / "node")
        lan.plug(self.primary.host, "10.0.0.1")
        lan.plug(self.small.host, "10.0.0.2")
        self.primary.found("crew", self.small)
        self.primary.serve("--no-mdns")
        self.rows = random_rows("early", 10, 1000)
        self.small.write(self.rows)
        self.small.call("sync", PRIMARY)

    def fill_disk(self, room_bytes: int) -> None:
        with self.ballast.open("ab", buffering=0) as ballast:
            if room_bytes:
                ballast.write(bytes(shutil.disk_usage(self.ballast).free - room_bytes))
                return
            with self.assertRaises(OSError) as raised:
                while True:
                    ballast.write(bytes(1 << 20))
            self.assertEqual(raised.exception.errno, errno.ENOSPC)

    def warnings(self) -> list[str]:
        return [warning["kind"] for warning in self.small.status()["warnings"]]

    def assert_refused(self, done: subprocess.CompletedProcess[str]) -> None:
        self.assertEqual(done.returncode, 1, done.stderr)
        self.assertIn("the disk is full", done.stderr)

    def assert_reads_go_on(self) -> None:
        """Also once the very last block is taken."""
        self.assertTrue(self.rows.items() <= self.small.rows().items())
        self.fill_disk(0)
        self.assertTrue(self.rows.items() <= self.small.rows().items())
        self.assertEqual(self.small.call("get", "notes", "early00000"), [self.rows["early00000"]])
        self.assertGreater(self.small.status()["csn"], 0)
        self.assertIn("disk", self.warnings())

    def assert_nothing_missing(self) -> None:
        self.small.call("sync", PRIMARY)
        for node in self.small, self.primary:
            self.assertTrue(node.rows() == self.rows, node.host.name)
            node.call("verify")
        self.assertEqual(self.warnings(), [])

    def test_status_warns_before_anything_fails(self) -> None:
        self.fill_disk(ROOM_BYTES)
        self.assertEqual(self.warnings(), [])
        self.fill_disk(ROOM_BYTES // 8)
        self.assertEqual(self.warnings(), ["disk"])
        self.ballast.unlink()
        self.assertEqual(self.warnings(), [])

    def test_during_a_write(self) -> None:
        self.fill_disk(ROOM_BYTES)
        for key, row in random_rows("late", 100, 100_000).items():
            done = self.small.attempt("write", "-", stdin=writes_of({key: row}))
            if done.returncode != 0:
                break
            self.assertEqual(json.loads(done.stdout)["outcome"], "applied")
            self.rows[key] = row
        self.assert_refused(done)
        self.assertIn("late00000", self.rows)
        self.assert_reads_go_on()
        self.assertFalse(self.small.has(key))
        self.assert_refused(self.small.attempt("write", "-", stdin=writes_of({key: row})))

        self.ballast.unlink()
        self.small.write({key: row})
        self.rows[key] = row
        self.assert_nothing_missing()

    def test_during_a_sync(self) -> None:
        news = random_rows("news", 60, 100_000)
        self.primary.write(news)
        self.fill_disk(ROOM_BYTES)
        self.assert_refused(self.small.attempt("sync", PRIMARY))
        self.assert_reads_go_on()

        self.ballast.unlink()
        self.rows |= news
        self.assert_nothing_missing()

    def test_during_a_snapshot(self) -> None:
        news = random_rows("news", 60, 100_000)
        self.primary.write(news)
        self.primary.call("compact", "--keep", "0")
        self.fill_disk(ROOM_BYTES)
        self.assert_refused(self.small.attempt("sync", PRIMARY))
        self.assert_reads_go_on()

        self.ballast.unlink()
        self.assertTrue(self.small.call("sync", PRIMARY)[0]["snapshot"])
        self.rows |= news
        self.assert_nothing_missing()


class FullDiskWhileServing(FullDisk):
    """The same with one daemon throughout."""

    def setUp(self) -> None:
        super().setUp()
        self.small.serve("--no-mdns")

    def test_an_open_session_catches_up_by_itself(self) -> None:
        self.small.stop()
        self.small.serve("--no-mdns", "--peer", PRIMARY)
        self.fill_disk(ROOM_BYTES)
        news = random_rows("news", 60, 100_000)
        self.primary.write(news)
        wait_until("the log says why", lambda: "the disk is full" in self.small.log.read_text())
        self.assert_reads_go_on()

        self.ballast.unlink()
        self.figure("room to synced", wait_for_commits([self.primary, self.small]), "s")
        self.assertTrue(self.small.rows() == self.rows | news)
