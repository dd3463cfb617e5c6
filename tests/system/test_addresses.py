"""Without mDNS: addresses that are given, named in DNS, or remembered."""

from pathlib import Path

from harness import PORT, SystemTest, wait_for_commits, wait_until


class Addresses(SystemTest):
    def setUp(self) -> None:
        super().setUp()
        self.lan = self.switch("switch")
        self.a, self.b = self.crew(self.lan, 2)

    def set_names(self, hosts: str) -> None:
        """Makes these the only names that the system's resolver knows."""
        for name, text in ("hosts", hosts), ("nsswitch.conf", "hosts: files"):
            file = self.scratch / name
            is_mounted = file.exists()
            file.write_text(text + "\n")
            if not is_mounted:
                self.mount(Path("/etc") / name, "--bind", str(file))

    def test_sync_takes_a_name_in_every_form(self) -> None:
        self.set_names("10.0.0.1 edge.test\nfd00::1 six.test")
        self.a.host.ip("address add fd00::1/64 dev eth0 nodad")
        self.b.host.ip("address add fd00::2/64 dev eth0 nodad")
        self.a.serve("--no-mdns", "--listen", f"0.0.0.0:{PORT}", "--listen", f"[::]:{PORT}")
        for n, address in enumerate(
            [
                f"edge.test:{PORT}",
                f"six.test:{PORT}",
                f"/dns4/edge.test/tcp/{PORT}/p2p/{self.a.device}",
                f"/dns6/six.test/tcp/{PORT}",
            ]
        ):
            self.a.put(f"note{n}")
            self.b.call("sync", address)
            self.assertTrue(self.b.has(f"note{n}"), address)

        failed = self.b.attempt("sync", f"nowhere.test:{PORT}")
        self.assertEqual(failed.returncode, 1)
        self.assertIn("cannot resolve nowhere.test", failed.stderr)

    def test_a_peers_name_is_looked_up_at_every_dial(self) -> None:
        self.set_names("")
        self.a.serve("--no-mdns", "--passive")
        self.b.serve("--no-mdns", "--peer", f"edge.test:{PORT}")
        wait_until("a look-up has failed", lambda: "cannot resolve" in self.b.log.read_text())
        self.set_names("10.0.0.1 edge.test")
        wait_for_commits([self.a, self.b])

        self.set_names("10.0.0.11 edge.test")
        self.a.stop()
        self.a.host.move_to("10.0.0.11")
        self.a.put("moved")
        self.a.serve("--no-mdns", "--passive")
        self.figure("start to synced", wait_until("it arrives", lambda: self.b.has("moved")), "s")

    def test_a_given_peer_is_dialed_again_after_its_restart(self) -> None:
        self.a.serve("--no-mdns", "--passive")
        self.b.serve("--no-mdns", "--peer", f"10.0.0.1:{PORT}")
        wait_for_commits([self.a, self.b])
        self.a.kill()
        self.b.put("meanwhile")
        self.a.serve("--no-mdns", "--passive")
        self.figure("start to synced", wait_for_commits([self.a, self.b]), "s", 5)
        self.assertTrue(self.a.has("meanwhile"))

    def test_a_found_address_is_remembered(self) -> None:
        self.a.serve("--passive")
        self.b.serve()
        wait_for_commits([self.a, self.b])
        for node in self.a, self.b:
            node.stop()
            node.put(node.host.name)
        self.a.serve("--no-mdns", "--passive")
        self.b.serve("--no-mdns")
        self.figure("start to synced", wait_for_commits([self.a, self.b]), "s", 3)
        self.assertEqual(self.b.rows(), {"n1": {"by": "n1"}, "n2": {"by": "n2"}})

    def test_a_ticket_works_on_a_host_where_another_node_answers_on_loopback(self) -> None:
        self.a.serve("--no-mdns")
        self.b.serve("--no-mdns", "--passive")
        for n in range(20):
            ticket = self.a.call("invite")[0]["ticket"]
            newcomer = self.node(self.b.host, self.scratch / f"newcomer{n}")
            newcomer.call("join", ticket)

    def test_a_link_local_address_keeps_its_scope(self) -> None:
        for n, node in enumerate((self.a, self.b), 1):
            node.host.ip(f"address add fe80::{n}/64 dev eth0 nodad")
        self.a.serve("--no-mdns", "--listen", f"[fe80::1%eth0]:{PORT}")
        for n, address in enumerate(
            [f"[fe80::1%eth0]:{PORT}", f"/ip6zone/eth0/ip6/fe80::1/tcp/{PORT}"]
        ):
            self.a.put(f"note{n}")
            self.b.call("sync", address)
            self.assertTrue(self.b.has(f"note{n}"), address)
        failed = self.b.attempt("sync", f"[fe80::1%eth9]:{PORT}")
        self.assertIn("no interface eth9", failed.stderr)
