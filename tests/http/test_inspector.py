"""The inspector page, in a real browser."""

import json
import signal
import tempfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

from browser import Browser, Tab
from harness import REBOOK, Case, Node, booking, wait_for

HOSTILE = '<img src=x onerror="window.ran=1">\'</td><script>window.ran=1</script>'


class Inspector(Case):
    @classmethod
    def setUpClass(cls) -> None:
        cls.browser = Browser()
        cls.addClassCleanup(cls.browser.close)

    def open(self, url: str) -> Tab:
        tab = Tab(self.browser, url)
        self.addCleanup(tab.close)
        self.addCleanup(
            lambda: self.assertEqual(tab.events("Runtime.exceptionThrown"), [])
        )
        return tab

    def inspect(self, node: Node) -> Tab:
        tab = self.open(f"{node.url}/#token={node.token}")
        tab.shows("#link", "live")
        return tab

    def test_a_partition_is_shown_and_heals_live(self) -> None:
        office = self.primary("meeting-rooms").serve()
        office.ok("PUT", "/procedures/rebook", {"source": REBOOK})
        for meeting in [("Budget", "Cypress", 900), ("Hiring", "Heron", 1100)]:
            office.ok("POST", "/writes", booking(*meeting, []))
        lobby = office.admit("lobby-tablet", "--delegate")
        lobby.cli("sync", office.address)
        phones = [lobby.admit(name) for name in ["sales-phone", "support-phone"]]
        lobby.serve()
        for phone in phones:
            phone.serve("--peer", lobby.address)
            wait_for(lambda phone=phone: phone.ok("GET", "/status")["csn"] > 0)
        wait_for(
            lambda: {it["state"] for it in lobby.ok("GET", "/members")}, {"active"}
        )
        lobby.cli("sync", office.address)
        tab = self.inspect(lobby)
        tab.shows("#rows tbody tr", "Budget 1000 Cypress 900", "Hiring 1200 Heron 1100")

        for node, meeting in [
            (lobby, ("Stand-up", "Heron", 900, [])),
            (phones[0], ("Pitch", "Cypress", 900, [1400])),
            (phones[1], ("Training", "Heron", 1100, [])),
        ]:
            write = node.ok("POST", "/writes", booking(*meeting))["id"]
            wait_for(
                lambda write=write: lobby.ask("GET", f"/writes/{write}").status, 200
            )
        tentative = ["new Pitch 1500 Cypress 1400", "new Stand-up 1000 Heron 900"]
        tab.shows("#rows .tentative", *tentative)
        above_the_line = "#log details:has(~ .commit-line) .badge"
        tab.shows(above_the_line, "conflict", "merged", "applied")
        tab.shows("#conflicts .reason", "no free slot in Heron")
        tab.shows("#conflicts .device", "support-phone")
        peers = [f"{name}-phone tcp up to date" for name in ["sales", "support"]]
        tab.shows("#peers .line", *peers)
        tab.shows("#members li li .device", "sales-phone", "support-phone")
        tab.shows("#members li:has(li) > .member .device", "lobby-tablet")
        tab.enter("#sql", "SELECT _key, start FROM meetings WHERE room = 'Cypress'")
        tab.shows("#result tbody tr", "Budget 900", "Pitch 1400")
        tab.js("document.activeElement.blur()")
        for width, scheme in [(1100, "light"), (1100, "dark"), (360, "light")]:
            tab.look("story", width, scheme)

        phones[1].process.send_signal(signal.SIGSTOP)
        lobby.ok("DELETE", "/tables/meetings/rows/Budget")
        tab.shows("#peers .badge:last-child", "up to date", "1 write behind")
        phones[1].process.send_signal(signal.SIGCONT)
        lobby.ok("PUT", "/tables/meetings/rows/Hiring", {"room": "Egret"})
        tab.shows("#rows .mark .badge", "deleted", "changed", "new", "new")
        tab.shows("#result tbody tr", "Pitch 1400")
        tab.click("#conflicts summary")
        lobby.cli("sync", office.address)
        tab.shows("#rows .tentative")
        tab.shows(above_the_line)
        tab.shows("#conflicts .tentative")
        wait_for(
            lambda: '"procedure": "rebook"' in "".join(tab.texts("#conflicts pre"))
        )
        lobby.cli("revoke", phones[0].device)
        tab.shows("#members li li .badge", "revoked", "active")
        tab.shows("#peers .device", "support-phone")

    def test_users_text_stays_text(self) -> None:
        name = "<img src=x onerror=window.ran=1>"
        node = self.primary(name).serve()
        node.admit(name).serve("--peer", node.address)
        row = {
            HOSTILE: HOSTILE,
            "__proto__": [HOSTILE],
            "z": 2**63 - 1,
            "zz": "\u202eab",
        }
        escaped = quote(HOSTILE, safe="")
        node.ok("PUT", f"/tables/{escaped}/rows/{escaped}", row)
        node.ok(
            "PUT", f"/tables/{escaped}/rows/{'w' * 1000}", {"constructor": "w" * 9999}
        )
        node.ok("PUT", f"/procedures/{escaped}", {"source": "throw args;"})
        node.ok("POST", "/writes", {"merge": {"procedure": HOSTILE, "args": HOSTILE}})
        tab = self.inspect(node)
        tab.shows("#tables button", HOSTILE)
        tab.shows("#rows th", "_key", HOSTILE, "__proto__", "z", "zz", "constructor")
        cells = [
            HOSTILE,
            HOSTILE,
            json.dumps([HOSTILE]),
            str(2**63 - 1),
            "\\u202eab",
            "",
        ]
        tab.shows("#rows tr:first-child td", *cells)
        tab.shows("#conflicts .reason", HOSTILE)
        tab.shows("#peers .device", name)
        tab.shows("#collection", name)
        self.assertIn(name, tab.texts("#members .device"))
        self.assertIn(f"add procedure {HOSTILE}", tab.texts("#log .verb"))
        tab.click("#conflicts summary")
        wait_for(lambda: json.dumps(HOSTILE) in "".join(tab.texts("#conflicts pre")))
        self.assertEqual(tab.events("Log.entryAdded"), [])
        tab.enter("#sql", f'SELECT 1 AS "{name}", 2 AS "{name}" FROM t')
        wait_for(lambda: name in "".join(tab.texts("#result .problem")))
        for width, scheme in [(1100, "light"), (320, "dark")]:
            tab.look("hostile", width, scheme)
        self.assertEqual(
            tab.js("document.querySelectorAll('main img, main script').length"), 0
        )
        self.assertIsNone(tab.js("window.ran"))
        for sent in tab.events("Network.requestWillBeSent"):
            self.assertTrue(sent["request"]["url"].startswith(node.url + "/"))
            self.assertNotIn(node.token, sent["request"]["url"])

    def test_signing_in_an_empty_node_and_a_restart(self) -> None:
        node = Node(self).serve()
        tab = self.open(node.url)
        tab.shows("h2", "Token needed")
        tab.enter("#token", "wrong “token”")
        tab.shows("#refused", "The node refused that token.")
        tab.look("sign-in", 360, "light")
        tab.enter("#token", node.token)
        wait_for(lambda: "no replica yet" in "".join(tab.texts("#notice")))
        node.cli("init", "first")
        tab.shows("#tables", "No table has rows yet.")
        node.stop()
        tab.shows("#link", "reconnecting")
        node.serve(port=node.port).ok("PUT", "/tables/t/rows/k", {"n": 1})
        tab.shows("#rows tbody tr", "k 1")
        tab.shows("#link", "live")

        second = node.ok("POST", "/collections", {"name": "second"})["collection"]
        wait_for(lambda: tab.js("collection.options.length"), 2)
        tab.js(
            f"collection.value = '{second}'; collection.dispatchEvent(new Event('change'))"
        )
        tab.shows("#rows tbody tr")
        node.ok("PUT", "/tables/u/rows/other", {"n": 2}, collection=second)
        tab.shows("#rows tbody tr", "other 2")

    def test_long_tables_results_and_backlogs_come_in_pieces(self) -> None:
        office = self.primary().serve()
        office.fill("t", 1000)
        phone = office.admit("phone").serve()
        phone.cli("sync", office.address)
        deletes = [{"update": [{"delete": "t", "key": f"{n:05}"}]} for n in range(20)]
        phone.ok("POST", "/writes", deletes)
        tab = self.inspect(phone)
        self.assertEqual(tab.js("location.hash"), "")
        self.assertEqual(len(tab.texts("#rows .deleted")), 20)
        self.assertEqual(len(tab.texts("#rows tbody tr")), 50)
        tab.click("#rows .pager button:last-child")
        tab.shows("#rows tbody tr:first-child", "00050 50")
        tab.click("#rows .pager button")
        tab.shows("#rows tbody tr:first-child", "deleted 00000 0")
        tab.shows("#log .empty", "8 earlier tentative writes")
        self.assertTrue(tab.texts("#log .commit-line + details"))
        tab.click("#log .pager button")
        wait_for(lambda: len(tab.texts("#log .tentative")), 20)
        tab.enter("#sql", "SELECT * FROM t")
        tab.shows("#result .empty", "The first 200 rows, kept up to date.")
        tab.enter("#params", "nonsense")
        wait_for(lambda: "as JSON" in "".join(tab.texts("#result .problem")))
        tab.enter("#params", "30")
        tab.enter("#sql", "SELECT count(*) FROM t WHERE n < ?")
        tab.shows("#result td", "10")
        tab.click("#committed")
        tab.click("#query button")
        tab.shows("#result td", "30")

    def test_the_level_and_redone_writes_are_shown(self) -> None:
        office = Node(self)
        office.cli("init", "rooms", "--level", "1")
        office.serve().admit("phone").cli("sync", office.address)
        office.ok("PUT", "/procedures/rebook", {"source": REBOOK})
        office.ok("POST", "/writes", [booking(title, "blue", 900, []) for title in "ab"])
        tab = self.inspect(office)
        level = "#status .card:nth-child(3)"
        tab.shows(level, "Level 1")
        office.ok("POST", "/upgrade")
        office.ok("DELETE", "/tables/meetings/rows/a")
        office.ok("POST", "/redos", {"all": True})
        tab.shows(level, "Level 2")
        tab.shows("#log .commit-line + details .verb", "again:", "put meetings/b")
        for text in ["upgrade to level 2", "build reaches level 2"]:
            self.assertIn(text, tab.texts("#log .verb"))

    def test_many_tabs_do_not_use_up_the_connections(self) -> None:
        node = self.primary().serve()
        tabs = [self.inspect(node) for _ in range(7)]
        wait_for(lambda: node.requests("waiting"), 1)
        node.ok("PUT", "/tables/t/rows/k", {"n": 1})
        tabs[-1].shows("#rows tbody tr", "k 1")
        tabs[0].send("Page.bringToFront")
        tabs[0].shows("#rows tbody tr", "k 1")

    def test_another_sites_page_cannot_write_even_with_the_token(self) -> None:
        node = self.primary().serve()
        folder = self.enterContext(tempfile.TemporaryDirectory())
        handler = partial(QuietHandler, directory=folder)
        site = self.enterContext(ThreadingHTTPServer(("127.0.0.1", 0), handler))
        threading.Thread(target=site.serve_forever).start()
        self.addCleanup(site.shutdown)
        tab = self.open(f"http://127.0.0.1:{site.server_port}/")
        headers = {"authorization": f"Bearer {node.token}"}
        options = json.dumps({"method": "PUT", "body": "{}", "headers": headers})
        put = f"fetch('{node.url}/tables/t/rows/k', {options})"
        put += ".then(reply => reply.status, () => 'blocked')"
        self.assertEqual(tab.js(put), "blocked")
        self.assertEqual(node.ok("GET", "/tables"), [])
        self.assertEqual(self.inspect(node).js(put), 200)


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass
