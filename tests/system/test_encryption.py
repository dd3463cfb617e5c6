"""Encrypting a data directory, seen through the system calls that it makes."""

import json
import os
import re
import shutil
import subprocess
from itertools import count
from pathlib import Path

from harness import (
    BINARY,
    PATIENCE_SECS,
    Node,
    SystemTest,
    random_rows,
    wait_until,
    writes_of,
)

SECRET = "a-private-matter"
WRITES = ("-y", "-s", "5000000", "-e", "trace=write,pwrite64,writev,pwritev")
CHANGES = ["write", "pwrite64", "ftruncate", "fsync", "fdatasync", "rename", "unlink"]


class Encryption(SystemTest):
    def setUp(self) -> None:
        super().setUp()
        self.office = self.node(self.host("office"))
        self.office.found("clinic-of-st-anne")
        self.keys = [self.scratch / name for name in ("first.key", "second.key")]
        for key in self.keys:
            self.office.call("store-key", "new", str(key))

    def bayou(
        self, key: Path | None, *args: str | Path, tracing: tuple[str, ...] = (), stdin: str = ""
    ) -> subprocess.CompletedProcess[str]:
        strace = ["strace", "-f", "-o", str(self.scratch / "trace"), *tracing] if tracing else []
        options = ["--dir", self.office.directory, "--json", *(["--store-key", key] if key else [])]
        return subprocess.run(
            [*strace, BINARY, *options, *args],
            input=stdin,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECS,
            check=False,
            env={**os.environ, "TMPDIR": str(self.scratch)},
        )

    def assert_whole_under(self, key: Path, rows: dict[str, dict[str, str]]) -> None:
        exported = self.bayou(key, "export", "notes")
        self.assertEqual(exported.returncode, 0, exported.stderr)
        found = [json.loads(line) for line in exported.stdout.splitlines()]
        self.assertEqual({row.pop("_key"): row for row in found}, rows)
        for path in self.office.directory.rglob("*"):
            content = path.read_bytes() if path.is_file() else b""
            for secret in (SECRET, "clinic-of", "PRIVATE KEY", "CERTIFICATE"):
                self.assertNotIn(secret.encode(), content, path)

    def cut_at_each_step(self, node: Node, old: Path | None, new: Path, how: str) -> None:
        """strace counts each call by itself, and within each thread."""
        rows = node.rows() if old is None else self.rows
        before, cuts = self.scratch / "before", 0
        shutil.copytree(node.directory, before, ignore=shutil.ignore_patterns("*.sock"))
        for call in CHANGES:
            for step in count(1, 3 if call == "pwrite64" else 1):
                shutil.rmtree(node.directory)
                shutil.copytree(before, node.directory)
                last = "+" if "error" in how else ""
                tracing = ("-e", f"trace={call}", "-e", f"inject={call}:{how}:when={step}{last}")
                self.bayou(old, "store-key", "set", new, tracing=tracing)
                trace = (self.scratch / "trace").read_text()
                if "INJECTED" not in trace and "killed by SIGKILL" not in trace:
                    break
                cuts += 1
                with self.subTest(call=call, step=step):
                    opens = [self.bayou(key, "verify").returncode for key in (old, new)]
                    self.assertCountEqual(opens, [0, 5])
                    self.assertEqual(self.bayou(old, "store-key", "set", new).returncode, 0)
                    self.assert_whole_under(new, rows)
        self.assertGreater(cuts, 10)
        shutil.rmtree(before)

    def test_a_kill_or_a_full_disk_at_any_step_loses_nothing(self) -> None:
        self.rows = {f"row{n}": {"text": SECRET} for n in range(5)}
        self.office.write(self.rows)
        plain = self.scratch / "plain"
        shutil.copytree(self.office.directory, plain)
        for how in ("signal=KILL", "error=ENOSPC"):
            shutil.rmtree(self.office.directory)
            shutil.copytree(plain, self.office.directory)
            self.cut_at_each_step(self.office, None, self.keys[0], how)
            self.cut_at_each_step(self.office, self.keys[0], self.keys[1], how)

    def test_no_byte_that_goes_to_any_file_shows_a_row(self) -> None:
        """This sees temporary files too, which have no name by the time that they are written."""
        key, backup = self.keys[0], self.scratch / "backup"
        self.assertEqual(self.bayou(None, "store-key", "set", key).returncode, 0)
        rows = {name: {**row, "text": SECRET} for name, row in random_rows("k", 2500, 1500).items()}
        table = "_key,noise,text\n" + "".join(f"i{k},{r['noise']},{SECRET}\n" for k, r in rows.items())
        written: set[str] = set()
        for args, stdin in [
            (["write", "-"], writes_of(rows)),
            (["put", "notes", "one", json.dumps({"text": SECRET})], ""),
            (["import", "notes", "-", "--format", "csv"], table),
            (["export", "notes", "--format", "csv", "--out", "/dev/null"], ""),
            (["query", "SELECT * FROM notes"], ""),
            (["compact"], ""),
            (["backup", backup], ""),
            (["forget", "--force"], ""),
            (["restore", backup], ""),
            (["init", "clinic-of-st-luke"], ""),
        ]:
            done = self.bayou(key, *args, tracing=WRITES, stdin=stdin)
            self.assertEqual(done.returncode, 0, done.stderr)
            written |= self.files_written(args[0])
        self.assertLessEqual({"scratch..part", ".bayou"}, written)

    def test_no_byte_that_goes_to_the_journal_shows_a_row(self) -> None:
        """Only a node that stays open uses its journal."""
        key, trace = self.keys[0], self.scratch / "trace"
        self.assertEqual(self.bayou(None, "store-key", "set", key).returncode, 0)
        options = ["--dir", str(self.office.directory), "--json", "--store-key", str(key)]
        command = ["strace", "-D", "-f", "-o", str(trace), *WRITES, BINARY, *options, "serve"]
        with subprocess.Popen(self.office.host.command(*command), stdout=subprocess.PIPE) as daemon:
            try:
                assert daemon.stdout is not None and daemon.stdout.readline()
                for n in range(3):
                    done = self.bayou(key, "put", "notes", str(n), json.dumps({"text": SECRET}))
                    self.assertEqual(done.returncode, 0, done.stderr)
            finally:
                daemon.terminate()
        last_line = re.compile(rf"^{daemon.pid} +\+\+\+", re.MULTILINE)
        wait_until("the trace is whole", lambda: last_line.search(trace.read_text(errors="replace")))
        self.assertIn(".bayou.journal", self.files_written("serve"))

    def files_written(self, command: str | Path) -> set[str]:
        """The kinds of file in the last trace. It fails if a secret went to one."""
        written = set()
        with (self.scratch / "trace").open(errors="replace") as trace:
            for line in trace:
                if file := re.search(r"write\w*\(\d+<(/(?!dev/)[^>]*)>", line[:400]):
                    written.add(re.sub(r"[0-9a-f]{8}|[a-z0-9]{20,}", "", Path(file[1]).name))
                    for secret in (SECRET, "clinic-of", "PRIVATE KEY"):
                        self.assertFalse(secret in line, f"{command} wrote it to {file[1]}")
        return written
