package bayou

import bayou.rooms.Booking
import bayou.rooms.Room
import bayou.rooms.Timetable
import java.io.File
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertFalse
import kotlin.test.assertIs
import kotlin.test.assertNotNull
import kotlin.test.assertNull
import kotlin.test.assertTrue
import kotlin.time.Duration.Companion.days
import kotlin.time.Duration.Companion.seconds
import kotlinx.coroutines.async
import kotlinx.coroutines.awaitAll
import kotlinx.coroutines.flow.first
import kotlinx.coroutines.flow.produceIn
import kotlinx.coroutines.launch

internal data class Note(val text: String)

private fun List<Booking>.hours(): List<Pair<Int, String>> = map { it.hour to it.title }

internal val syncTests: List<Test> = listOf(
    Test("joins bayou serve by ticket, sees a write commit, and syncs again after a suspension") {
        val desk = Cli()
        desk.run("init", "office")
        desk.run("put", "notes", "a", """{"text": "from the desk"}""")
        val address = desk.serve()
        val phone = node()
        val office = phone.joinByTicket(textField(desk.run("invite"), "ticket")!!)
        assertEquals("office", office.name)

        val full = office.watch<Note>("SELECT text FROM notes").produceIn(this)
        val committed = office.committed.watch<Note>("SELECT text FROM notes").produceIn(this)
        val events = office.events().produceIn(this)
        val before = listOf(Note("from the desk"))
        assertEquals(before, full.receive())
        assertEquals(before, committed.receive())
        assertEquals(Event.Listening, events.receive())

        val receipt = office.put("notes", "b", Note("from the phone"))
        assertFalse(receipt.isCommitted)
        assertEquals(before + Note("from the phone"), full.receive())
        assertNull(office.committed.get<Note>("notes", "b"))

        phone.serve(LOOPBACK, peers = listOf(address))
        assertEquals(before + Note("from the phone"), committed.receive())
        events.await { it is Event.Written && it.receipt.id == receipt.id && it.receipt.isCommitted }
        assertContains(desk.run("get", "notes", "b", "--committed"), "from the phone")

        phone.suspend()
        assertRefused<BayouException.Failed>("suspended") { office.status() }
        desk.run("put", "notes", "c", """{"text": "while it slept"}""")
        phone.resume()
        assertEquals(Note("while it slept"), committed.receive().last())
        assertEquals(Outcome.APPLIED, office.awaitCommit(office.put("notes", "d", Note("awake")).id).outcome)
        assertContains(desk.run("get", "notes", "d"), "awake")
        assertEquals("tcp", office.status().peers.single().transport)
    },
    Test("the sample moves a double booking, and refuses one that has no hour left") {
        val (first, second) = node() to node()
        val desk = Room.create(first)
        val address = first.serve(LOOPBACK).first()
        val phone = Room(desk.collection.admit(second))
        val (since, readers) = phone.collection.summary() to listOf(second.device)
        phone.collection.applyBundles(desk.collection.createBundle(File(directory(), "all"), since, readers = readers))
        desk.book("staff", 16)
        assertEquals(Outcome.APPLIED, phone.book("budget", 16).outcome)
        val review = phone.book("review", 16)
        assertEquals(Outcome.MERGED, review.outcome)

        val timetable = phone.timetable.produceIn(this)
        val apart: Timetable = timetable.receive()
        assertEquals(emptyList(), apart.final)
        assertEquals(listOf(16 to "budget", 17 to "review"), apart.tentative.hours())
        assertTrue(phone.collection.sync(address).receivedBytes > 0)
        timetable.await { it.final.hours() == listOf(16 to "staff", 17 to "budget") && it.tentative.isEmpty() }

        val conflict = phone.collection.conflicts().single()
        assertEquals(review.id to second.device, conflict.id to conflict.author)
        assertContains(conflict.reason.orEmpty(), "no later hour is free for review")
        assertEquals("bookings", conflict.update?.single()?.get("put"))
        phone.collection.dismiss(conflict.id)
        assertEquals(emptyList(), phone.collection.conflicts())
    },
    Test("a session is refused by a replica that is behind it") {
        val (first, second) = node() to node()
        val desk = first.create("office")
        val phone = desk.admit(second)
        val session = Session()
        List(20) { async { phone.inSession(session).put("notes", "$it", Note("mine")) } }.awaitAll()

        val moved = Session(session.token)
        assertRefused<BayouException.Behind>("session") { desk.inSession(moved).get<Note>("notes", "0") }
        assertRefused<BayouException.Behind>("session") { desk.inSession(moved).delete("notes", "0") }
        assertRefused<BayouException.Behind>("session") { desk.inSession(moved).watch<Note>("SELECT * FROM notes").first() }
        assertNull(desk.inSession(Session(session.token, setOf(Guarantee.MONOTONIC_READS))).get<Note>("notes", "0"))
        assertNull(desk.inSession(Session(session.token, emptySet())).get<Note>("notes", "0"))

        val patient = async { desk.inSession(moved, catchUp = 30.seconds).query<Note>("SELECT * FROM notes") }
        phone.sync(first.serve(LOOPBACK).first())
        assertEquals(20, patient.await().size)
    },
    Test("a raw request carries a session") {
        val (first, second) = node() to node()
        val desk = first.create("office")
        val phone = desk.admit(second)
        val write = """{"update": [{"put": "notes", "key": "a", "row": {"text": "mine"}}]}"""
        val token = textField(second.request("""{"op": "write", "writes": [$write], "session": ""}"""), "session")!!

        val get = """{"op": "get", "table": "notes", "key": "a", "session": "$token"}"""
        assertRefused<BayouException.Behind>("session") { first.request(get) }
        assertRefused<BayouException.Behind>("session") { desk.inSession(Session(token)).get<Note>("notes", "a") }
        phone.sync(first.serve(LOOPBACK).first())
        assertEquals(listOf(Note("mine")), Answer(first.request(get)).all<Note>())
    },
    Test("a failure still gives the session's token") {
        val (first, second) = node() to node()
        val desk = first.create("office")
        desk.admit(second).put("notes", "a", Note("only here"))
        val missing = requestOf("get", "table" to "notes", "key" to "b", "session" to "")
        for (send in listOf<suspend (Fields) -> Answer>({ second.read(it) }, { second.ask(it) })) {
            val token = assertFailsWith<BayouException.NotFound> { send(missing) }.session!!
            assertRefused<BayouException.Behind>("session") { desk.inSession(Session(token)).get<Note>("notes", "a") }
        }
    },
    Test("a recovery phrase brings commits back after the founder is lost") {
        val (lost, survivor) = node() to node()
        val desk = lost.create("office")
        val (phrase, phone) = desk.exportRootKey() to desk.admit(survivor)
        phone.sync(lost.serve(LOOPBACK).first())
        lost.close()
        val waiting = phone.put("notes", "a", Note("waits"))
        assertRefused<BayouException.Unauthorized>("not the root key") { phone.importRootKey(survivor.generateRootKey()) }

        val (office, address) = node().joinByRootKey("office", phrase) to survivor.serve(LOOPBACK).first()
        office.sync(address)
        office.takeOver()
        office.revoke(lost.device)
        office.sync(address)
        assertTrue(phone.receipt(waiting.id).isCommitted)

        phone.importRootKey(phrase.uppercase())
        office.retire(address)
        assertEquals(true to phrase, phone.status().primary to phone.exportRootKey())
    },
    Test("a collection is made under a given key, and handed over") {
        val (first, second) = node() to node()
        val phrase = first.generateRootKey()
        val desk = first.create("office", phrase)
        assertRefused<BayouException.NotFound>("root key") { desk.exportRootKey() }
        val (phone, address) = desk.admit(second) to first.serve(LOOPBACK).first()
        phone.sync(address)
        desk.handOver(second.device)
        phone.sync(address)
        assertEquals(false to true, desk.status().primary to phone.status().primary)
        desk.takeOver(phrase)
        assertTrue(desk.status().primary)
    },
    Test("a client works through a server until it is revoked") {
        val (first, second) = node() to node()
        val desk = first.create("office")
        val terms = Terms("kiosk", setOf(Right.READ, Right.WRITE), expiresIn = 30.days)
        val address = first.serve(LOOPBACK).first()
        val kiosk = second.joinByTicket(desk.invite(terms)).through(address)
        assertTrue(kiosk.awaitCommit(kiosk.put("notes", "a", Note("hello")).id).isCommitted)
        assertEquals(Note("hello"), kiosk.get<Note>("notes", "a"))
        val member = desk.members().single { it.device == second.device }
        assertEquals("kiosk" to terms.rights, member.name to member.rights)

        desk.revoke(second.device)
        assertRefused<BayouException.Unauthorized>("revoked") { kiosk.put("notes", "b", Note("again")) }
    },
    Test("a link syncs, is told in events and the log, and ends with a suspension") {
        val (first, second) = node() to node()
        val desk = first.create("office")
        val phone = desk.admit(second)
        val log = Node.log().produceIn(this)
        val events = desk.events(writes = false).produceIn(this).apply { receive() }
        val (near, far) = streams()
        val dialing = launch { second.link(near.input, near.output, dialer = true, fast = true) }
        // The far end may see the cut as a fault.
        val accepting = launch { runCatching { first.link(far.input, far.output, dialer = false, fast = true) } }

        val large = Note(java.util.Random(1).ints(40_000).toArray().joinToString())
        phone.awaitCommit(phone.put("notes", "large", large).id)
        assertEquals(large, desk.get<Note>("notes", "large"))
        assertEquals(second.device, assertIs<Event.Connected>(events.receive()).device)
        assertEquals(LogLevel.INFO, log.await { "peer connected" in it.message }.level)

        second.suspend()
        dialing.join()
        accepting.join()
        assertEquals(second.device, (events.await { it is Event.Disconnected } as Event.Disconnected).device)
    },
    Test("a link that carries garbage fails, and closes its streams") {
        val (near, far) = streams()
        far.output.write(byteArrayOf(0, 3, 1, 2, 3))
        assertRefused<BayouException.Failed>("handshake") { node().link(near.input, near.output, dialer = false) }
        assertEquals(-1, far.input.read())
    },
    Test("syncNow wakes a suspended node, and suspends it again") {
        val (first, second) = node() to node()
        val desk = first.create("office")
        val phone = desk.admit(second)
        second.serve(LOOPBACK, peers = first.serve(LOOPBACK).take(1))
        second.suspend()
        desk.put("notes", "a", Note("news"))
        assertEquals(1, second.syncNow(30.seconds))
        assertRefused<BayouException.Failed>("suspended") { phone.status() }
        first.close()
        assertNotNull(second.whileAwake { phone.get<Note>("notes", "a") })
    },
)
