package bayou

import java.io.File
import java.net.InetAddress
import java.net.ServerSocket
import java.net.Socket
import kotlin.io.path.createTempDirectory
import kotlin.system.exitProcess
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.time.Duration.Companion.seconds
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.cancelChildren
import kotlinx.coroutines.channels.ReceiveChannel
import kotlinx.coroutines.runBlocking
import kotlinx.coroutines.withContext
import kotlinx.coroutines.withTimeout

internal val LOOPBACK: List<String> = listOf("127.0.0.1:0")

internal class Test(val name: String, val run: suspend Fixture.() -> Unit)

/** What one test opens. All of it is closed afterwards. */
internal class Fixture(scope: CoroutineScope, private val opened: MutableList<AutoCloseable>) : CoroutineScope by scope {
    fun directory(): File = createTempDirectory().toFile()

    suspend fun node(): Node = Node.open(directory(), directory()).also { opened += it }

    /** Joins [node] to a collection without meeting anyone. */
    suspend fun BayouCollection.admit(node: Node, terms: Terms = Terms()): BayouCollection =
        node.joinByCertificate(grant(node.device, terms))

    fun <T : AutoCloseable> closing(it: T): T = it.also(opened::add)

    /** The two ends of a loopback connection. */
    fun streams(): Pair<ByteStream, ByteStream> = ServerSocket(0, 1, InetAddress.getLoopbackAddress()).use { listener ->
        val (near, far) = listOf(Socket(listener.inetAddress, listener.localPort), listener.accept())
            .onEach { opened += it }
            .map { ByteStream(it.inputStream, it.outputStream) }
        near to far
    }

    /** The command line, on a directory of its own. */
    inner class Cli {
        private val dir = directory()
        private val log = File(directory(), "stderr")

        suspend fun run(vararg arguments: String): String = withContext(Dispatchers.IO) {
            val process = start(*arguments)
            process.inputReader().readText().also { assertEquals(0, process.waitFor(), log.readText()) }
        }

        /** Starts `bayou serve`, which never dials, and gives its address. */
        suspend fun serve(): String {
            val process = start("serve", "--listen", "127.0.0.1:0", "--no-mdns", "--passive")
            val line = onOwnThread { process.inputReader().readLine() } ?: error(log.readText())
            val ready = decode<Fields>(line, rowType<Fields>())
            return (ready["listen"] as List<*>).first() as String
        }

        private fun start(vararg arguments: String): Process =
            ProcessBuilder(System.getProperty("bayou.binary"), "--dir", dir.path, "--json", *arguments)
                .redirectError(ProcessBuilder.Redirect.appendTo(log))
                .start()
                .also { opened += AutoCloseable { it.destroyForcibly().waitFor() } }
    }
}

internal suspend fun <T> ReceiveChannel<T>.await(wanted: (T) -> Boolean): T {
    while (true) receive().let { if (wanted(it)) return it }
}

internal inline fun <reified T : BayouException> assertRefused(words: String, work: () -> Unit) {
    assertContains(assertFailsWith<T>(block = work).message.orEmpty(), words)
}

/** Runs the tests whose names hold the argument, or all of them. */
fun main(arguments: Array<String>) {
    val tests = (syncTests + apiTests + coderTests + lifeTests + nearbyTests + platformTests).filter { arguments.firstOrNull().orEmpty() in it.name }
    val failures = tests.count { test ->
        val opened = mutableListOf<AutoCloseable>()
        val result = runCatching {
            runBlocking {
                withTimeout(40.seconds) {
                    test.run(Fixture(this, opened))
                    coroutineContext.cancelChildren()
                }
            }
        }
        opened.asReversed().forEach { it.close() }
        println("${test.name} ... ${if (result.isSuccess) "ok" else "FAILED"}")
        result.onFailure { it.printStackTrace() }.isFailure
    }
    println("${tests.size - failures} passed, $failures failed")
    exitProcess(if (failures == 0 && tests.isNotEmpty()) 0 else 1)
}
