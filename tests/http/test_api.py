"""What an app does through the API."""

import http.client
import json
from urllib.parse import quote

from harness import REBOOK, Case, Node, booking, next_event, wait_for
from prometheus_client.parser import text_string_to_metric_families

ROW = "/tables/notes/rows/a"
NEW = {"Bayou-Session": "new"}


class Data(Case):
    def test_rows_come_back_exactly_under_any_key(self) -> None:
        node = self.primary().serve()
        row = {"big": 2**63 - 1, "real": 0.1, "text": "é\n\u2028😀", "list": [None]}
        for key in ["a", "a/b c?d#e%f+g", "007", "true", "ключ"]:
            path = f"/tables/{quote('my table')}/rows/{quote(key, safe='')}"
            self.assertEqual(node.ok("PUT", path, row)["outcome"], "applied")
            self.assertEqual(node.ok("GET", path), row)
            self.assertEqual(node.cli("get", "my table", key), [row])
            node.ok("DELETE", path)
            self.assert_fails(node.ask("GET", path), 404, "not_found", "no row")

    def test_a_body_may_start_with_a_byte_order_mark(self) -> None:
        node = self.primary().serve()
        node.ok("PUT", ROW, '{"n": 1}'.encode("utf-8-sig"))
        self.assertEqual(node.ok("GET", ROW), {"n": 1})

    def test_checks_merges_and_conflicts(self) -> None:
        node = self.primary().serve()
        node.ok("PUT", "/procedures/rebook", {"source": REBOOK})
        writes = [booking(title, "blue", 900, [1000]) for title in "abc"]
        receipts = node.ok("POST", "/writes", writes)
        outcomes = [receipt["outcome"] for receipt in receipts]
        self.assertEqual(outcomes, ["applied", "merged", "conflict"])
        query = {"sql": "SELECT _key FROM meetings WHERE start > ?", "params": [900]}
        self.assertEqual(node.ok("POST", "/query", query), [{"_key": "b"}])
        [conflict] = node.ok("GET", "/conflicts")
        self.assertIn("no free slot", conflict["reason"])
        self.assertEqual(node.ok("GET", "/log", last=1), [conflict])
        node.ok("DELETE", f"/conflicts/{conflict['id']}")
        self.assertEqual(node.ok("GET", "/conflicts"), [])

    def test_conflicts_are_redone_and_dismissed_in_bulk(self) -> None:
        node = self.primary().serve()
        node.ok("PUT", "/procedures/rebook", {"source": REBOOK})
        writes = [booking(title, "blue", 900, []) for title in "abcd"]
        a, b, c, d = (it["id"] for it in node.ok("POST", "/writes", writes))
        node.ok("DELETE", "/tables/meetings/rows/a")
        redone = node.ask("POST", "/redos", {"ids": [b]}, NEW)
        self.assertEqual([it["outcome"] for it in redone.json], ["applied"])
        self.assertTrue(redone.headers["Bayou-Session"])
        self.assertEqual(node.ok("POST", "/redos", {"ids": [b]}), redone.json)
        self.assertEqual(node.ok("GET", "/log", last=1)[0]["redoes"], b)

        for path in ["/redos", "/dismissals"]:
            both = node.ask("POST", path, {"ids": [c], "all": True})
            self.assert_fails(both, 400, "invalid", "either")
        gone = node.ask("POST", "/dismissals", {"ids": [c, a]})
        self.assert_fails(gone, 404, "not_found", a)
        self.assertEqual([it["id"] for it in node.ok("GET", "/conflicts")], [c, d])
        self.assertEqual(len(node.ok("POST", "/dismissals", {"all": True})), 2)
        self.assertEqual(node.ok("GET", "/conflicts"), [])

    def test_a_store_that_would_not_open_has_a_status(self) -> None:
        node = self.primary()
        [store] = node.dir.glob("collections/*.bayou")
        store.write_bytes(b"\xa5" * 10_000)
        status = node.serve().ok("GET", "/status")
        self.assertEqual(status["name"], "rooms")
        self.assertEqual([it["kind"] for it in status["warnings"]], ["store_unopened"])
        self.assert_fails(node.ask("GET", "/tables"), 500, "failed", "damaged")
        metrics = node.ask("GET", "/metrics").body.decode()
        self.assertRegex(metrics, r"bayou_replica_up\{.*\} 0\n")

    def test_bad_input_is_named_and_changes_nothing(self) -> None:
        node = self.primary().serve()
        good = {"update": [{"put": "t", "key": "k", "row": {}}]}
        before = node.ok("GET", "/log")
        for method, path, body, words in [
            ("PUT", ROW, "[1]", "object"),
            ("PUT", ROW, '{"a":', "the body"),
            ("PUT", ROW, "", "the body"),
            ("PUT", ROW, b'{"a":"\xff"}', "utf-8"),
            ("PUT", ROW, '{"a":' * 100_000, "the body"),
            ("PUT", "/tables/t/rows/" + "k" * 1025, {}, "the limit is 1024"),
            ("PUT", ROW + "?committed=true", {}, '"committed" is unknown'),
            ("GET", "/tables/t/rows/%ff", None, "UTF-8"),
            ("POST", "/writes", [good, {"updates": []}], "write 2"),
            ("POST", "/writes", [good, {"merge": {"procedure": "x"}}], "write 2"),
            ("POST", "/writes", "[" * 100_000, "the body"),
            ("POST", "/writes", [{}] * 65_537, "the limit is 65536"),
            ("POST", "/query", {}, "`sql`"),
            ("POST", "/query", {"sql": 1}, "`sql` must be a string"),
            ("POST", "/query", {"sql": "SELECT a FROM t GROUP BY a"}, "GROUP BY"),
            ("POST", "/query", {"op": "backup"}, '"op" is unknown'),
            ("POST", "/collections", {"name": "x", "root_key": ""}, "root_key"),
            ("GET", "/log?last=-1", None, "`last` must be a whole number"),
            ("GET", "/log?last=1&last=2", None, "twice"),
            ("GET", "/log?committed=yes", None, "true or false"),
            ("GET", "/log?colection=x", None, "collection"),
            ("GET", "/watch?sql=SELECT+*+FROM+t&params=1", None, "JSON list"),
            ("GET", "/watch?sql=DROP+TABLE+t", None, "DROP"),
            ("GET", "/writes/nonsense", None, "no write id"),
        ]:
            with self.subTest(path=path[:50], words=words):
                self.assert_fails(node.ask(method, path, body), 400, "invalid", words)
        self.assertEqual(node.ok("GET", "/log"), before)

    def test_collections_are_chosen_by_name_or_id(self) -> None:
        node = self.primary().serve()
        second = node.ok("POST", "/collections", {"name": "2024"})["collection"]
        self.assert_fails(node.ask("GET", ROW), 400, "invalid", "which collection")
        node.ok("PUT", ROW, {"n": 2}, collection="2024")
        self.assertEqual(node.ok("GET", ROW, collection=second), {"n": 2})
        self.assertEqual(node.ok("GET", "/tables", collection="rooms"), [])
        reply = node.ask("GET", ROW, collection="other")
        self.assert_fails(reply, 404, "not_found", "no collection")

    def test_long_results_stream_with_or_without_a_session(self) -> None:
        node = self.primary().serve()
        node.fill("t", 500, "x" * 1000)
        for headers in [{}, NEW]:
            reply = node.ask("POST", "/query", {"sql": "SELECT * FROM t"}, headers)
            self.assertEqual(reply.headers["Transfer-Encoding"], "chunked")
            self.assertEqual([row["n"] for row in reply.json], list(range(500)))
            self.assertEqual(len(reply.body.splitlines()), 502)
        fresh = node.admit("fresh").serve()
        seen = {"Bayou-Session": reply.headers["Bayou-Session"]}
        self.assertEqual(fresh.ask("GET", "/tables", None, seen).status, 409)

    def test_a_late_error_cannot_pass_for_a_whole_result(self) -> None:
        node = self.primary().serve()
        node.fill("t", 500, "x" * 1000)
        node.ok("PUT", "/tables/t/rows/last", {"n": 1e308})
        query = {"sql": "SELECT text, n * 10 FROM t"}
        with self.assertRaises((http.client.IncompleteRead, ConnectionError)):
            node.ask("POST", "/query", query)
        self.assertEqual(node.ask("POST", "/query", query, NEW).status, 400)

    def test_watch_and_events(self) -> None:
        node = self.primary().serve()
        watch = node.open("GET", "/watch", sql="SELECT n FROM notes")
        events = node.open("GET", "/events")
        self.assertEqual(watch.headers["Content-Type"], "text/event-stream")
        self.assertEqual(next_event(watch), ("message", {"rows": []}))
        self.assertEqual(next_event(events)[1], {"event": "listening"})
        receipt = node.ok("PUT", ROW, {"n": "a\r\n\ndata: b"})
        self.assertEqual(next_event(watch)[1], {"rows": [{"n": "a\r\n\ndata: b"}]})
        self.assertEqual(next_event(events)[1]["id"], receipt["id"])
        node.stop()
        stopping = {"kind": "failed", "message": "the node is stopping"}
        self.assertEqual(next_event(watch), ("error", stopping))


class Replicas(Case):
    def test_a_session_moves_between_replicas(self) -> None:
        office = self.primary().serve()
        phone = office.admit("phone").serve()
        written = phone.ask("PUT", ROW, {"n": 1}, NEW)
        session = {"Bayou-Session": written.headers["Bayou-Session"]}
        self.assertIsNone(written.json["csn"])
        self.assertEqual(phone.ask("GET", ROW + "?committed").status, 404)
        self.assert_fails(office.ask("GET", ROW, None, session), 409, "behind", "")
        lax = office.ask("GET", ROW, None, session | {"Bayou-Guarantees": "mr"})
        self.assertEqual(lax.status, 404)
        self.assertTrue(lax.headers["Bayou-Session"])
        for wrong in [{"Bayou-Session": "x"}, {"Bayou-Guarantees": "x"}]:
            self.assertEqual(office.ask("GET", ROW, None, wrong).status, 400)

        read = office.raw(
            f"GET {ROW}?catch_up_ms=60000 HTTP/1.1\r\nAUTH\r\n"
            f"Bayou-Session: {session['Bayou-Session']}\r\nConnection: close\r\n\r\n"
        )
        commit = phone.raw(
            f"GET /writes/{written.json['id']}?wait=true HTTP/1.1\r\nAUTH\r\n"
            "Connection: close\r\n\r\n"
        )
        wait_for(lambda: office.requests("waiting") + phone.requests("waiting"), 2)
        phone.ok("POST", "/sync", {"address": office.address})
        row, receipt = (
            json.loads(raw.makefile().read().splitlines()[-1]) for raw in (read, commit)
        )
        self.assertEqual(row, {"n": 1})
        self.assertGreater(receipt["csn"], 0)

    def test_a_session_that_saw_replaced_commits_is_gone(self) -> None:
        office = self.primary().serve()
        spare = office.admit("spare").serve()
        spare.cli("sync", office.address)
        office.ok("PUT", ROW, {"n": 1})
        token = office.ask("GET", ROW, None, NEW).headers["Bayou-Session"]
        [root_key] = office.dir.glob("collections/*.root-key")
        spare.cli("primary", "take-over", "--root-key", str(root_key))
        reply = spare.ask("GET", ROW, None, {"Bayou-Session": token})
        self.assert_fails(reply, 410, "replaced", "session")

    def test_a_client_goes_through_a_server_within_its_rights(self) -> None:
        office = self.primary().serve()
        office.ok("PUT", ROW, {"n": 1})
        reader = office.admit("reader", "--rights", "read").serve()
        self.assertEqual(reader.ok("GET", ROW, server=office.address), {"n": 1})
        refused = reader.ask("PUT", ROW, {}, server=office.address)
        self.assert_fails(refused, 403, "unauthorized", "write")

    def test_the_primary_upgrades_a_collection(self) -> None:
        office = Node(self).serve()
        office.ok("POST", "/collections", {"name": "rooms", "level": 1})
        self.assertEqual(office.ok("GET", "/status")["level"], 1)
        phone = office.admit("phone").serve()
        phone.ok("POST", "/sync", {"address": office.address})
        self.assert_fails(phone.ask("POST", "/upgrade"), 403, "unauthorized", "primary")
        self.assertEqual(office.ok("POST", "/upgrade"), {"level": 2})
        phone.ok("POST", "/sync", {"address": office.address})
        self.assertEqual(phone.ok("GET", "/status")["level"], 2)

    def test_access_tells_what_a_revocation_left(self) -> None:
        office = self.primary().serve()
        second = office.ok("POST", "/collections", {"name": "second"})["collection"]
        device = Node(self).device
        for name in ["rooms", "second"]:
            office.ok("POST", "/grants", {"device": device}, collection=name)
        reply = office.ask("POST", "/revocations", {"device": device}, collection="rooms")
        self.assertEqual((reply.status, reply.body), (204, b""))
        kept = {"collection": second, "name": "second", "issuer": None}
        self.assertEqual(office.ok("GET", f"/access/{device}"), [kept])
        everywhere = {"device": device, "all_collections": True}
        self.assertEqual(office.ask("POST", "/revocations", everywhere).status, 204)
        self.assertEqual(office.ok("GET", f"/access/{device}"), [])

    def test_metrics(self) -> None:
        name = 'a "quoted\\ name'
        office = self.primary(name).serve()
        phone = office.admit("phone").serve("--peer", office.address)
        wait_for(lambda: phone.ok("GET", "/status")["tentative"], 0)
        office.ask("GET", ROW)
        text = office.ask("GET", "/metrics").body.decode()
        families = text_string_to_metric_families(text)
        samples = {it.name: it for family in families for it in family.samples}
        committed = samples["bayou_committed_writes"]
        self.assertEqual(committed.value, office.ok("GET", "/status")["csn"])
        self.assertEqual(committed.labels["name"], name)
        self.assertEqual(samples["bayou_primary"].value, 1)
        peer = samples["bayou_peer_behind_writes"].labels
        self.assertEqual((peer["peer"], peer["transport"]), (phone.device, "tcp"))
        self.assertIn('bayou_http_responses_total{code="404"} 1\n', text)
