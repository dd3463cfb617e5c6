package bayou

import java.io.File
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertIs
import kotlin.test.assertNull
import kotlin.test.assertTrue
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.async
import kotlinx.coroutines.awaitAll
import kotlinx.coroutines.flow.first
import kotlinx.coroutines.flow.onEach
import kotlinx.coroutines.flow.produceIn

private data class Mixed(val text: String, val big: Long, val ratio: Double, val notes: List<Note>, val none: String?)

private data class Count(val n: Int)

internal val apiTests: List<Test> = listOf(
    Test("rows keep their values") {
        val office = node().create("office")
        val row = Mixed("é \uD83D\uDE00 \u0000 \"<\\\n", Long.MAX_VALUE, 0.1, listOf(Note("inner")), null)
        office.put("things", "ключ", row)
        assertEquals(row, office.get<Mixed>("things", "ключ"))
        assertEquals(listOf(row), office.query<Mixed>("SELECT * FROM things WHERE big = ? AND text = ?", row.big, row.text))
        val map = office.get<Map<String, Any?>>("things", "ключ")!!
        assertEquals(Long.MAX_VALUE, map["big"])
        assertTrue("none" in map)
        assertEquals(emptyList(), office.query<Mixed>("SELECT * FROM things WHERE big = ?", null))
    },
    Test("a directory is encrypted, changes its key, and forgets a collection") {
        val (dir, keys) = directory() to List(2) { Node.generateKey() }
        Node.open(dir).use { it.create("clinic").put("notes", "first", Note("a private matter")) }
        Node.open(dir, storeKey = keys[0]).use { node ->
            assertTrue(node.collection("clinic")!!.status().encrypted)
            node.setStoreKey(keys[1])
        }
        assertTrue(dir.walk().filter { it.isFile }.none { "private matter" in it.readText(Charsets.ISO_8859_1) })
        assertRefused<BayouException.Unauthorized>("wrong store key") { Node.open(dir, storeKey = keys[0]) }
        Node.open(dir, storeKey = keys[1]).use { node ->
            assertEquals(Note("a private matter"), node.collection("clinic")!!.get<Note>("notes", "first"))
            assertRefused<BayouException.Invalid>("root key") { node.forget("clinic") }
            node.forget("clinic", force = true)
            assertNull(node.collection("clinic"))
        }
    },
    Test("every kind of update and check is sent") {
        val office = node().create("office")
        office.addIndex("stock", "n")
        val receipts = office.writeAll(
            listOf(
                Write().put("stock", "pens", Count(5)).put("stock", "ink", Count(1)),
                Write().add("stock", "pens", "n", -2).set("stock", "pens", mapOf("shelf" to 4)).delete("stock", "ink")
                    .check("SELECT n FROM stock WHERE _key = ?", "pens", expect = listOf(Count(5))),
                Write().delete("stock", "pens").check("SELECT n FROM stock"),
            ),
        )
        assertEquals(listOf(Outcome.APPLIED, Outcome.APPLIED, Outcome.CONFLICT), receipts.map { it.outcome })
        assertEquals(receipts[2], office.receipt(receipts[2].id))
        assertEquals(listOf(mapOf("n" to 3L, "shelf" to 4L)), office.query<Map<String, Long>>("SELECT n, shelf FROM stock"))
    },
    Test("conflicts are redone after an upgrade, and dismissed in bulk") {
        val office = node().create("office", level = 1)
        val claims = List(5) { Write().put("seats", "front", Count(it)).check("SELECT n FROM seats") }
        val ids = office.writeAll(claims).map { it.id }
        office.delete("seats", "front")
        assertEquals(1, office.status().level)
        assertRefused<BayouException.Invalid>("upgrade") { office.redoAll() }
        assertEquals(2 to 2, office.upgrade() to office.status().level)
        assertEquals(Outcome.APPLIED, office.redo(listOf(ids[1])).single().outcome)
        assertEquals(Count(1), office.get<Count>("seats", "front"))
        office.dismissMany(listOf(ids[2]))
        assertEquals(listOf(Outcome.CONFLICT, Outcome.CONFLICT), office.redoAll().map { it.outcome })
        assertEquals(ids.drop(3), office.conflicts().map { it.redoes })
        assertEquals(2, office.dismissAll().size)
        assertEquals(emptyList(), office.conflicts())
        assertRefused<BayouException.Invalid>("not holding out") { office.giveWay() }
    },
    Test("a device is revoked in one collection, and then in all") {
        val (node, lost) = node() to node().device
        val (office, stock) = listOf("office", "stock").map { node.create(it) }.onEach { it.grant(lost) }
        office.revoke(lost)
        assertEquals(listOf(Access(stock.id, "stock", null)), node.accessOf(lost))
        assertEquals(emptyList(), node.revokeEverywhere(lost))
        assertEquals("revoked", stock.members().single { it.device == lost }.state)
    },
    Test("bad input is refused by type, and changes nothing") {
        val node = node()
        val office = node.create("office")
        office.put("notes", "half", mapOf("n" to 1.5))
        val before = office.status().csn
        assertRefused<BayouException.Invalid>("SELECT") { office.query<Note>("DROP TABLE notes") }
        assertRefused<BayouException.Invalid>("SELECT") { office.watch<Note>("DROP TABLE notes").first() }
        assertRefused<BayouException.Invalid>("object") { office.put("notes", "a", 7) }
        assertRefused<BayouException.Invalid>("NaN") { office.put("notes", "a", mapOf("n" to Double.NaN)) }
        assertRefused<BayouException.Invalid>("surrogate") { office.put("notes", "a", Note("\uD83D")) }
        assertRefused<BayouException.Invalid>("Count") { office.get<Count>("notes", "half") }
        assertRefused<BayouException.Invalid>("absent") { office.write { merge("absent") } }
        assertRefused<BayouException.Invalid>("ticket") { node.joinByTicket("nonsense") }
        assertRefused<BayouException.Invalid>("zero") { node.request("{\"op\": \"id\"}\u0000 and more") }
        assertRefused<BayouException.Invalid>("32") { Node.open(directory(), key = ByteArray(31)) }
        assertRefused<BayouException.NotFound>("no row") { node.request("""{"op": "get", "table": "notes", "key": "a"}""") }
        assertEquals(before, office.status().csn)
        assertEquals("""{"results":[{"table":"notes"}],"session":null}""", node.request("""{"op": "tables"}"""))
    },
    Test("a node opens again with the key that its host kept") {
        val (dir, key) = File(directory(), "déjà") to Node.generateKey()
        val (device, id) = Node.open(dir, key = key).use { it.device to it.create("office").id }
        assertRefused<BayouException.Unauthorized>(device) { Node.open(dir, key = Node.generateKey()) }
        Node.open(dir, key = key).use { node ->
            assertEquals(device to id, node.device to node.collection("office")?.id)
            assertNull(node.collection("elsewhere"))
        }
    },
    Test("many coroutines lose no write") {
        val office = node().create("office")
        val counts = office.watch<Count>("SELECT n FROM counts").produceIn(this)
        List(100) { async(Dispatchers.Default) { office.write { add("counts", "all", "n", 1) } } }.awaitAll()
        System.gc()
        office.write { add("counts", "all", "n", 1) }
        counts.await { it == listOf(Count(101)) }
    },
    Test("a collector that falls behind on events is told so") {
        val office = node().create("office")
        val write = Write().put("notes", "a", Note(""))
        office.events().onEach { event ->
            // Each event that it takes brings many more.
            if (event != Event.Lagged) office.writeAll(List(500) { write })
        }.first { it == Event.Lagged }
    },
    Test("rare and unknown events are decoded") {
        assertEquals(7, (eventOf("""{"event":"snapshot","csn":7}""") as Event.Snapshot).csn)
        val left = eventOf("""{"event":"disconnected","device":"d","error":{"kind":"failed","message":"cut"}}""")
        assertEquals("cut", (left as Event.Disconnected).reason)
        assertEquals(Event.CommitsReplaced, eventOf("""{"event":"commits_replaced"}"""))
        assertContains((eventOf("""{"event":"novel"}""") as Event.Other).json, "novel")
    },
    Test("unknown fields and kinds of error are passed over") {
        val extra = """"later":{"a":[1,null]}"""
        assertIs<Event.Other>(eventOf("""{"event":"novel","device":7,"error":"text"}"""))
        assertEquals("d", (eventOf("""{"event":"connected","device":"d",$extra}""") as Event.Connected).device)
        val left = eventOf("""{"event":"disconnected","device":"d","error":{"kind":"novel","message":"cut",$extra}}""")
        assertEquals("cut", (left as Event.Disconnected).reason)
        assertIs<BayouException.Failed>(BayouException.of(99, "novel"))
        assertEquals("t", Answer("""{"results":[{$extra,"ticket":"t"}],$extra}""").only<String>("ticket"))
        assertEquals(listOf(Count(1)), decodeReply<Count>("""{$extra,"rows":[{"n":1}]}""", Count::class.java).results)
        val status = """{"primary":true,"csn":1,"tentative":0,"peers":[],"warnings":[{"kind":"novel","message":""}],$extra}"""
        assertEquals("novel", decode<Status>(status, Status::class.java).warnings.single().kind)
    },
)
