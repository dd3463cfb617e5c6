"""Two nodes behind separate NATs, and a relay that both can reach."""

from harness import PORT, Node, SystemTest, random_rows, wait_for_commits, wait_until
from topology import Host

RELAY = f"/ip4/198.51.100.1/tcp/{PORT}"
PAYLOAD_BYTES = 20_000_000


class Relay(SystemTest):
    def build(self, *, nats_keep_ports: bool) -> None:
        """The relay knows `a` and `b` from one collection, and they work on another."""
        self.internet = self.switch("internet")
        self.relay = self.node(self.host("relay"))
        self.internet.plug(self.relay.host, "198.51.100.1")
        self.a = self.node(self.behind_nat(2, keeps_ports=nats_keep_ports))
        self.b = self.node(self.behind_nat(3, keeps_ports=nats_keep_ports))
        self.relay.found("gate", self.a, self.b)
        self.a.found("crew", self.b)
        self.circuit = f"{RELAY}/p2p/{self.relay.device}/p2p-circuit/p2p/{self.a.device}"
        self.relay.serve("--no-mdns", "--relay-server")
        self.a.serve("--no-mdns", "--relay", RELAY)

    def behind_nat(self, n: int, *, keeps_ports: bool) -> Host:
        host, router, home = self.host(f"n{n}"), self.host(f"nat{n}"), self.switch(f"home{n}")
        self.internet.plug(router, f"198.51.100.{n}")
        home.plug(router, f"192.168.{n}.1", "eth1")
        home.plug(host, f"192.168.{n}.2")
        host.ip(f"route add default via 192.168.{n}.1")
        router.masquerade(keeps_ports=keeps_ports)
        return host

    def sync_through_relay(self, node: Node) -> float:
        return wait_until(
            "a sync through the relay works",
            lambda: node.attempt("sync", self.circuit).returncode == 0,
        )

    def test_one_circuit_carries_20_mb(self) -> None:
        self.build(nats_keep_ports=False)
        self.sync_through_relay(self.b)
        rows = random_rows("row", 200, PAYLOAD_BYTES // 200)
        self.a.write(rows)

        secs = wait_until("one sync has ended", lambda: self.b.call("sync", self.circuit))
        self.figure("20 MB through the relay", secs, "s")
        self.assertTrue(self.b.rows() == rows)
        relayed = min(self.relay.host.wire_bytes())
        self.figure("relayed", relayed / 1e6, "MB")
        self.assertGreater(relayed, PAYLOAD_BYTES)
        self.assertEqual(self.relay.rows(), {})

    def test_a_relayed_session_returns_after_a_restart_of_the_relay(self) -> None:
        self.build(nats_keep_ports=False)
        self.b.serve("--no-mdns", "--peer", self.circuit)
        wait_for_commits([self.a, self.b])
        self.assertEqual(self.b.transports_to(self.a), ["relay"])

        self.relay.kill()
        self.b.put("meanwhile")
        self.relay.serve("--no-mdns", "--relay-server")
        self.figure("start to synced", wait_for_commits([self.a, self.b]), "s")
        self.assertTrue(self.a.has("meanwhile"))

    def test_a_node_is_reached_again_after_its_address_changes(self) -> None:
        self.build(nats_keep_ports=False)
        self.sync_through_relay(self.b)
        self.a.host.move_to("192.168.2.9")
        self.a.host.ip("route add default via 192.168.2.1")
        self.a.put("moved")
        self.figure("new address to synced", self.sync_through_relay(self.b), "s", 15)
        self.assertTrue(self.b.has("moved"))

    def test_100_devices_reach_one_hub_and_stay_connected(self) -> None:
        self.build(nats_keep_ports=False)
        field = self.behind_nat(4, keeps_ports=False)
        devices = [self.node(field, self.scratch / f"device{n}") for n in range(100)]
        for n, device in enumerate(devices):
            device.log = self.scratch / f"device{n}.log"
        self.relay.found("second gate", *devices)
        self.a.found("fleet", *devices)
        for device in devices:
            device.serve("--no-mdns", "--listen", "127.0.0.1:0", "--peer", self.circuit)

        def received() -> dict[str, int]:
            peers = self.a.status()["peers"]
            return {it["device"]: it["received_bytes"] for it in peers if it["transport"] == "relay"}

        def connections() -> int:
            return self.a.log.read_text().count("peer connected")

        self.figure("all connected", wait_until("all are", lambda: len(received()) == 100), "s")
        before, connected = received(), connections()
        for n, device in enumerate(devices):
            device.put(f"note{n}")
        wait_for_commits([self.a, *devices])
        self.assertEqual(len(devices[0].rows()), 100)
        after = received()
        self.assertTrue(all(after[device] > before[device] for device in before))
        self.assertGreaterEqual(connected, 100)
        self.assertEqual(connections(), connected)

    def test_a_stranger_to_the_relay_gets_no_circuit(self) -> None:
        self.build(nats_keep_ports=False)
        stranger = self.node(self.behind_nat(4, keeps_ports=False))
        self.a.found("other", self.b, stranger)
        self.a.put("note")
        self.sync_through_relay(self.b)
        self.assertTrue(self.b.has("note"))

        refused = stranger.attempt("sync", self.circuit)
        self.assertEqual(refused.returncode, 5, refused.stderr)
        self.assertIn("the relay", refused.stderr)
        self.assertFalse(stranger.has("note"))

    def test_a_punched_hole_replaces_the_circuit(self) -> None:
        self.build(nats_keep_ports=True)
        self.b.serve("--no-mdns", "--peer", self.circuit)
        secs = wait_until(
            "only a direct session is left",
            lambda: self.a.transports_to(self.b) == self.b.transports_to(self.a) == ["tcp"],
        )
        self.figure("start to direct connection", secs, "s")
        self.assertIn("/198.51.100.2/", self.b.status()["peers"][0]["address"])

        self.relay.stop()
        self.b.put("direct")
        wait_for_commits([self.a, self.b])
        self.assertTrue(self.a.has("direct"))
