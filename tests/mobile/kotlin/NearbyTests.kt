package bayou

import java.io.DataInputStream
import java.net.InetAddress
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlin.test.assertNull
import kotlin.test.assertTrue
import kotlin.test.fail
import kotlin.time.Duration
import kotlin.time.Duration.Companion.milliseconds
import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.CoroutineStart.UNDISPATCHED
import kotlinx.coroutines.Job
import kotlinx.coroutines.launch

// As signed numbers they would compare the other way round.
private const val SMALL: ULong = 0x0102030405060708uL
private const val LARGE: ULong = 0xF000000000000000uL

/** Two members, with loopback sockets for L2CAP channels. */
private class Radios(private val fixture: Fixture, val small: Rendezvous, val large: Rendezvous, val phone: BayouCollection) {
    fun dial(from: Rendezvous, to: Rendezvous, isAdvertising: Boolean = true, gate: Job? = null): Job =
        fixture.launch(start = UNDISPATCHED) {
            unlessCut {
                from.found(to.nonce, isAdvertising) {
                    gate?.join()
                    val (near, far) = fixture.streams()
                    fixture.launch { unlessCut { to.accepted(far) } }
                    near
                }
            }
        }

    suspend fun assertSyncing() {
        phone.awaitCommit(phone.put("notes", "a", Note("by radio")).id)
        assertEquals(setOf("bluetooth"), phone.status().peers.map { it.transport }.toSet())
    }

    private suspend fun unlessCut(work: suspend () -> Unit): Unit = try {
        work()
    } catch (_: BayouException.Failed) {
        // The end that loses a channel may see that as a fault.
    }
}

private suspend fun Fixture.radios(patience: Duration): Radios {
    val (first, second) = node() to node()
    val phone = first.create("office").admit(second)
    return Radios(this, Rendezvous(first, SMALL, patience), Rendezvous(second, LARGE, patience), phone)
}

internal val nearbyTests: List<Test> = listOf(
    Test("a beacon is a version, a little-endian PSM and the nonce") {
        val bytes = byteArrayOf(1, 0x81.toByte(), 0, 1, 2, 3, 4, 5, 6, 7, 8)
        assertContentEquals(bytes, Beacon(0x81, SMALL).encode())
        assertEquals(Beacon(0x81, SMALL), Beacon.decode(bytes + 9))
        assertNull(Beacon.decode(bytes.copyOf(10)))
        assertNull(Beacon.decode(byteArrayOf(2) + bytes.drop(1)))
    },
    Test("the opener of a channel sends its nonce first") {
        val (near, far) = streams()
        launch { Rendezvous(node(), SMALL).found(LARGE, isAdvertising = true) { near } }
        val first = onOwnThread { ByteArray(8).also(DataInputStream(far.input)::readFully) }
        assertContentEquals(byteArrayOf(1, 2, 3, 4, 5, 6, 7, 8), first)
    },
    Test("the smaller nonce opens the channel, and the larger waits for it") {
        with(radios(Duration.INFINITE)) {
            val waiting = launch(start = UNDISPATCHED) { large.found(SMALL, true) { fail("the larger nonce opened") } }
            dial(small, large)
            assertSyncing()
            waiting.join()
            small.found(LARGE, true) { fail("a second channel was opened") }
        }
    },
    Test("the larger nonce opens the channel if it does not advertise, or has waited") {
        with(radios(Duration.INFINITE)) {
            dial(large, small, isAdvertising = false)
            assertSyncing()
        }
        with(radios(10.milliseconds)) {
            dial(large, small)
            assertSyncing()
        }
    },
    Test("of two channels the one opened by the smaller nonce stays, whichever came first") {
        for (isSmallLate in listOf(true, false)) {
            with(radios(Duration.INFINITE)) {
                val late = CompletableDeferred<Unit>()
                val bySmall = dial(small, large, gate = late.takeIf { isSmallLate })
                val byLarge = dial(large, small, isAdvertising = false, gate = late.takeUnless { isSmallLate })
                assertSyncing()
                late.complete(Unit)
                byLarge.join()
                assertSyncing()
                assertTrue(bySmall.isActive)
                bySmall.cancel()
                large.awaitParting(SMALL)
            }
        }
    },
    Test("a stranger is left alone until this node joins something") {
        val (first, second) = node() to node()
        val desk = first.create("office")
        desk.admit(second)
        desk.revoke(second.device)
        val (own, other) = Rendezvous(second, SMALL) to Rendezvous(first, LARGE)
        assertRefused<BayouException.Unauthorized>("revoked") {
            own.found(LARGE, isAdvertising = true) { streams().also { launch { runCatching { other.accepted(it.second) } } }.first }
        }
        own.found(LARGE, isAdvertising = true) { fail("a stranger was dialed again") }
        with(Radios(this, own, other, first.create("stock").admit(second))) {
            dial(own, other)
            assertSyncing()
        }
    },
    Test("a resolve that is never answered holds up no later one") {
        val pending = mutableMapOf<Int, CompletableDeferred<String?>>()
        var clients = 0
        val resolvers = Resolvers(1.milliseconds) { clients++ }
        suspend fun resolve(answer: String?): String? = resolvers.resolve { client, result ->
            assertTrue(pending.put(client, result)?.isCompleted != false, "a stuck client was used")
            if (answer != null) result.complete(answer)
        }
        assertEquals(listOf("a", null, "b", "c", null), listOf("a", null, "b", "c", null).map { resolve(it) })
        pending.getValue(0).complete("late")
        assertEquals("d" to 2, resolve("d") to clients)
    },
    Test("a DNS-SD record becomes addresses that the node dials") {
        val (first, second) = node() to node()
        val phone = first.create("office").admit(second)
        val port = DnsSd.portOf(first.serve(LOOPBACK))!!
        val hosts = listOf("127.0.0.1", "fe80::1", "::1").map(InetAddress::getByName)
        val addresses = DnsSd.addresses(hosts, port, first.device.toByteArray())
        assertEquals(listOf("/ip4/127.0.0.1", "/ip6/0:0:0:0:0:0:0:1").map { "$it/tcp/$port/p2p/${first.device}" }, addresses)
        assertEquals(emptyList(), DnsSd.addresses(hosts, port, null))
        assertEquals(emptyList(), DnsSd.addresses(hosts, port, "${first.device}/p2p-circuit".toByteArray()))

        second.serve(LOOPBACK)
        addresses.forEach { second.addAddress(it) }
        assertTrue(phone.awaitCommit(phone.put("notes", "a", Note("found")).id).isCommitted)
    },
)
