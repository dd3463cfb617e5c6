"""Nodes that are given no address find each other, and find each other again."""

import json
import sys

from harness import PORT, Node, SystemTest, wait_for_commits, wait_until
from topology import run


class Discovery(SystemTest):
    def setUp(self) -> None:
        super().setUp()
        self.lan = self.switch("switch")
        self.a, self.b = self.crew(self.lan, 2)

    def meet(self) -> None:
        self.a.serve()
        self.b.serve()
        wait_for_commits([self.a, self.b])
        self.wait_for_one_session()

    def wait_for_one_session(self) -> None:
        wait_until(
            "exactly one session is left",
            lambda: self.a.transports_to(self.b) == self.b.transports_to(self.a) == ["tcp"],
        )

    def carry(self, key: str, writer: Node, reader: Node) -> float:
        writer.put(key)
        return wait_until(f"{key} arrives", lambda: reader.has(key))

    def test_nodes_sync_once_their_link_comes_up(self) -> None:
        self.a.host.ip("link set eth0 down", "address flush dev eth0")
        self.lan.set_carrier(self.b.host, up=False)
        for node in self.a, self.b:
            node.serve()
            node.put(node.host.name)
        self.assertEqual(self.a.status()["peers"], [])

        self.a.host.ip("address add 10.0.0.1/24 dev eth0", "link set eth0 up")
        self.lan.set_carrier(self.b.host, up=True)
        self.figure("link up to synced", wait_for_commits([self.a, self.b]), "s", 3)
        for node in self.a, self.b:
            self.assertEqual(node.rows(), {"n1": {"by": "n1"}, "n2": {"by": "n2"}})
        self.wait_for_one_session()

    def meet_over_ipv6(self, prefix: str) -> None:
        for n, node in enumerate((self.a, self.b), 1):
            node.host.ip(f"address add {prefix}::{n}/64 dev eth0 nodad")
            node.serve("--listen", f"[::]:{PORT}")
        wait_for_commits([self.a, self.b])
        self.carry("note", self.b, self.a)
        for node in self.a, self.b:
            self.assertNotIn("/ip4/", node.log.read_text())

    def test_nodes_that_listen_only_on_ipv6_meet(self) -> None:
        self.meet_over_ipv6("fd00")

    def test_nodes_meet_at_link_local_addresses(self) -> None:
        self.meet_over_ipv6("fe80")

    def test_a_node_whose_address_changes_is_reached_again(self) -> None:
        self.meet()
        # Whichever of them dialed, each role moves once. The one that moves has nothing to say.
        for mover, other, address in (self.a, self.b, "10.0.0.11"), (self.b, self.a, "10.0.0.12"):
            mover.host.move_to(address)
            self.figure("new address to synced", self.carry(f"to {address}", other, mover), "s", 3)
            peers = other.status()["peers"]
            self.assertTrue(any(f"/{address}/" in peer["address"] for peer in peers), peers)

    def test_nodes_connect_again_after_a_restart(self) -> None:
        self.meet()
        for node, other, end in (self.a, self.b, Node.stop), (self.b, self.a, Node.kill):
            end(node)
            other.put(end.__name__)
            node.serve()
            self.figure(
                f"{end.__name__}, start, synced", wait_for_commits([self.a, self.b]), "s", 3
            )
            self.assertTrue(node.has(end.__name__))
            self.wait_for_one_session()

    def test_nodes_connect_again_after_a_power_cut(self) -> None:
        self.meet()
        self.lan.split([self.a.host], [self.b.host])
        self.b.kill()
        self.b.host.ip("link delete eth0")
        self.b.host = self.host("rebooted")
        self.lan.plug(self.b.host, "10.0.0.2")
        self.lan.heal()
        self.b.serve()
        self.figure("start to synced", self.carry("news", self.b, self.a), "s", 3)
        self.wait_for_one_session()

    def test_python_zeroconf_resolves_the_nodes(self) -> None:
        self.a.serve()
        self.b.serve("--listen", "0.0.0.0:5000")
        self.b.host.move_to("10.0.0.12")
        self.carry("moved", self.a, self.b)
        observer = self.host("observer")
        self.lan.plug(observer, "10.0.0.99")
        found = json.loads(run(*observer.command(sys.executable, "browse.py", "10.0.0.99", "2")))
        self.assertCountEqual(
            found,
            [
                {"addresses": ["10.0.0.1"], "port": PORT, "txt": {"id": self.a.device}},
                {"addresses": ["10.0.0.12"], "port": 5000, "txt": {"id": self.b.device}},
            ],
        )

    def test_a_node_of_another_collection_gets_no_session(self) -> None:
        stranger = self.node(self.host("stranger"))
        self.lan.plug(stranger.host, "10.0.0.99")
        stranger.found("crew")
        stranger.serve()
        self.meet()
        self.carry("private", self.a, self.b)
        wait_until("the stranger has tried", lambda: "wrong collection" in stranger.log.read_text())
        self.assertEqual(stranger.status()["peers"], [])
        self.assertEqual(stranger.rows(), {})
