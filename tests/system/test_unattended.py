"""A service's life: commands run as root, container images, and addresses that come late."""

import configparser
import json
import os
import shutil
import subprocess
from pathlib import Path

from harness import BINARY, PATIENCE_SECS, PORT, Node, SystemTest
from topology import run

NOBODY = 65534
UNIT = Path(__file__).parents[2] / "packaging" / "bayou.service"


class AsRoot(SystemTest):
    """`self.root` is the service's directory as root uses it."""

    def setUp(self) -> None:
        super().setUp()
        host = self.host("box")
        self.primary = self.node(host, self.scratch / "primary")
        self.root = self.node(host, self.scratch / "service")
        self.primary.found("crew", self.root)
        self.primary.serve("--no-mdns", "--passive", "--listen", f"127.0.0.1:{PORT}")
        self.binary = shutil.copy(BINARY, self.scratch)
        for folder in self.scratch, self.scratch.parent:
            folder.chmod(0o755)
        run("chown", "-R", f"{NOBODY}:{NOBODY}", str(self.root.directory))

    def owners_command(self, *args: str) -> list[str]:
        user = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        options = ["--dir", str(self.root.directory), "-c", "crew"]
        return self.root.host.command(*user, self.binary, *options, *args)

    def assert_all_is_the_owners(self, after: object) -> None:
        files = self.root.directory.rglob("*")
        self.assertEqual([file.name for file in files if file.lstat().st_uid != NOBODY], [], after)

    def test_whatever_root_makes_is_the_owners(self) -> None:
        home, peer, pem = self.root.directory, f"127.0.0.1:{PORT}", str(self.scratch / "new.pem")
        self.primary.call("grant", self.root.device, "--out", pem)
        for file in home / "lock", *home.glob("collections/*.journal"):
            file.unlink()
        for command in [
            ["put", "notes", "k", "{}", "--session", f"{home}/token"],
            ["sync", peer],
            ["join", pem],
            ["rebuild", peer],
            ["backup", f"{home}/nightly"],
            ["export", "notes", "--out", f"{home}/rows.csv"],
            ["init", "second"],
            ["init", "third", "--root-key", f"{home}/third.key"],
        ]:
            self.root.call(*command)
            self.assert_all_is_the_owners(command)
            run(*self.owners_command("put", "notes", "later", "{}"))

    def test_root_serves_the_owner_but_lends_none_of_its_rights(self) -> None:
        self.root.serve("--no-mdns", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
        self.assert_all_is_the_owners("serve")
        run(*self.owners_command("put", "notes", "k", "{}"))
        with self.assertRaisesRegex(AssertionError, "root has this node open"):
            run(*self.owners_command("backup", str(self.scratch / "roots")))
        self.assertFalse((self.scratch / "roots").exists())

    def test_root_pipes_a_backup_out_of_the_owners_serve(self) -> None:
        serve = self.owners_command("serve", "--no-mdns", "--listen", "127.0.0.1:0")
        with subprocess.Popen(serve, stdout=subprocess.PIPE) as daemon:
            try:
                assert daemon.stdout is not None
                self.assertTrue(daemon.stdout.readline())
                backup = self.root.command("backup", "/dev/stdout")
                piped = subprocess.check_output(backup, timeout=PATIENCE_SECS)
                self.assertTrue(piped.startswith(b"redb"))
            finally:
                daemon.terminate()

    def test_root_follows_no_link_to_what_is_not_the_owners(self) -> None:
        home, roots = self.root.directory, self.scratch / "roots"
        roots.write_text("root's own")
        [journal] = home.glob("collections/*.journal")
        for link, target, command in [
            (journal, roots, ["put", "notes", "k", "{}"]),
            (home / "lock", self.scratch / "absent", ["status"]),
            (home / "nightly", roots, ["backup", f"{home}/nightly"]),
        ]:
            link.unlink(missing_ok=True)
            link.symlink_to(target)
            os.lchown(link, NOBODY, NOBODY)
            self.assertIn("does not follow", self.root.attempt(*command).stderr)
            link.unlink()
        self.assertEqual((roots.read_text(), roots.stat().st_uid), ("root's own", 0))
        self.assertFalse((self.scratch / "absent").exists())


class Containers(SystemTest):
    def logs_after_a_write(self, node: Node, layers: list[str]) -> int:
        """Runs a container whose files, marker included, are these layers. It writes to the first."""
        work, top = self.scratch / f"{layers[0]}.work", self.scratch / "top"
        paths = [self.scratch / layer for layer in layers]
        for folder in work, top, *paths:
            folder.mkdir(exist_ok=True)
        lower = ":".join(map(str, paths[1:]))
        options = f"upperdir={paths[0]},lowerdir={lower},workdir={work}"
        run("mount", "-t", "overlay", "-o", options, "overlay", str(top))
        try:
            env = ["env", f"XDG_RUNTIME_DIR={top}"]
            bayou = node.host.command(*env, BINARY, "--dir", str(top / "data"), "--json")
            if not (top / "data").exists():
                run(*bayou, "init", "crew")
            run(*bayou, "put", "notes", "k", "{}")
            run(*bayou, "put", "notes", "k", "{}")
            entries = map(json.loads, run(*bayou, "log").splitlines())
            return len({entry["id"].split("-")[0] for entry in entries})
        finally:
            run("umount", str(top))

    def test_containers_of_one_image_each_begin_a_log_of_their_own(self) -> None:
        node = self.node(self.host("box"))
        self.assertEqual(self.logs_after_a_write(node, ["image", "base"]), 1)
        for container in "first", "second":
            self.assertEqual(self.logs_after_a_write(node, [container, "image", "base"]), 2)


class LateAddress(SystemTest):
    def test_the_unit_starts_serve_until_its_address_is_there(self) -> None:
        unit = configparser.ConfigParser(strict=False)
        unit.read(UNIT)
        self.assertEqual(unit["Unit"]["StartLimitIntervalSec"], "0")
        self.assertEqual(unit["Service"]["Restart"], "on-failure")
        node = self.node(self.host("box"))
        node.found("crew")
        for address in f"10.0.0.1:{PORT}", f"edge.test:{PORT}":
            failed = node.attempt("serve", "--no-mdns", "--listen", address)
            self.assertIn("cannot listen", failed.stderr)
            final = ["0", *unit["Service"]["RestartPreventExitStatus"].split()]
            self.assertNotIn(str(failed.returncode), final)
        node.host.ip("address add 10.0.0.1/32 dev lo")
        node.serve("--no-mdns", "--listen", f"10.0.0.1:{PORT}")
