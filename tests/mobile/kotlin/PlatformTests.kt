package bayou

import java.net.InetAddress
import java.net.ServerSocket
import java.time.Instant
import java.util.Date
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlinx.coroutines.cancelAndJoin
import kotlinx.coroutines.flow.first
import kotlinx.coroutines.launch

/** The same values as in the Swift program `Peer`. */
private class Everything(
    val text: String = "é \uD83D\uDE00 \u0000 \"</\\\n",
    val big: Long = Long.MAX_VALUE,
    val small: Long = Long.MIN_VALUE,
    val ratio: Double = 0.1,
    val whole: Double = 2.0,
    val flag: Boolean = true,
    val none: String? = null,
    val list: List<Note> = listOf(Note("a"), Note("")),
    val map: Map<String, Int> = mapOf("ключ" to 1),
    val date: Date = Date(1_801_387_800_250),
    val ancient: Instant = Instant.ofEpochSecond(-30_000_000_000),
    val bytes: ByteArray = byteArrayOf(0, 127, -128, -1, -5),
    val large: ByteArray = ByteArray(200_000) { (it.toLong() * it / 7).toByte() },
) {
    fun values(): List<Any?> = listOf(text, big, small, ratio, whole, flag, none, list, map, date, ancient, bytes.toList())
}

private suspend fun BayouCollection.awaitRow(key: String) {
    val row = watch<Map<String, Any?>>("SELECT * FROM things WHERE _key = ?", key).first { it.isNotEmpty() }
    assertEquals(emptySet(), get<Fields>("things", "kotlin tcp")!!.keys - row.single().keys - "none", "fields that $key lacks")
    val found = get<Everything>("things", key)!!
    assertEquals(Everything().values(), found.values())
    assertContentEquals(Everything().large, found.large)
}

/** It needs the program that `swift.sh` builds, and `kotlin.sh` says so if that is missing. */
internal val platformTests: List<Test> = listOfNotNull(System.getProperty("bayou.swift")).map { swiftPeer ->
    Test("three platforms exchange every kind of value, over TCP and the Bluetooth protocol") {
        val desk = Cli()
        desk.run("init", "shared")
        val server = desk.serve()
        val node = node()
        val shared = node.joinByTicket(textField(desk.run("invite"), "ticket")!!)
        shared.put("things", "kotlin tcp", Everything())
        shared.sync(server)
        val printed = directory().resolve("write.json")
        printed.writeText("""{"update": [{"put": "things", "key": "command line", "row": ${desk.run("get", "things", "kotlin tcp").trim()}}]}""")
        desk.run("write", printed.path)

        val (radio, nonce) = closing(ServerSocket(0, 1, InetAddress.getLoopbackAddress())) to 2uL
        val arguments = listOf(directory().path, textField(desk.run("invite"), "ticket")!!, server, "${radio.localPort}", "$nonce")
        val swift = ProcessBuilder(listOf(System.getProperty("bayou.withSwift"), swiftPeer) + arguments).inheritIO().start()
        closing(AutoCloseable { swift.destroyForcibly().waitFor() })
        for (round in listOf("dialing", "answering")) {
            val socket = closing(onOwnThread { radio.accept() })
            if (round == "dialing") {
                shared.sync(server)
                listOf("swift tcp", "command line").forEach { shared.awaitRow(it) }
            }
            shared.put("things", "kotlin $round", Everything())
            val (rendezvous, stream) = Rendezvous(node, nonce) to ByteStream(socket.inputStream, socket.outputStream)
            val link = launch { if (round == "dialing") rendezvous.accepted(stream) else rendezvous.found(1uL, false) { stream } }
            shared.awaitRow("swift $round")
            shared.watch<Note>("SELECT text FROM seen").first { Note(round) in it }
            assertEquals(listOf("bluetooth"), shared.status().peers.map { it.transport })
            link.cancelAndJoin()
        }
        assertEquals(0, onOwnThread { swift.waitFor() })

        shared.sync(server)
        val dates = desk.run("query", "SELECT _key FROM things WHERE date = '2027-01-31T09:30:00.250Z' AND bytes = 'AH+A//s='")
        assertEquals(7, dates.trim().lines().size)
    }
}
