package bayou

import com.sun.jna.NativeLong
import com.sun.jna.ptr.NativeLongByReference
import java.io.IOException
import java.io.InputStream
import java.io.OutputStream
import kotlin.concurrent.thread
import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.awaitCancellation
import kotlinx.coroutines.completeWith
import kotlinx.coroutines.coroutineScope
import kotlinx.coroutines.delay
import kotlinx.coroutines.flow.first
import kotlinx.coroutines.launch

private const val CHUNK_BYTES = 16 shl 10
private const val LAST_WORDS_MS = 1000L

/** Closing it must end a read or a write that waits. */
internal class ByteStream(val input: InputStream, val output: OutputStream, val address: String = "") : AutoCloseable {
    override fun close() {
        // A stream that will not close is broken already.
        runCatching { input.close() }
        runCatching { output.close() }
    }
}

/** Runs a call that only closing something can interrupt. It gets a thread, so that cancelling need not wait for it. */
internal suspend fun <T> onOwnThread(block: () -> T): T {
    val result = CompletableDeferred<T>()
    thread(name = "bayou-stream", isDaemon = true) { result.completeWith(runCatching(block)) }
    return result.await()
}

/** Carries bytes between [stream] and a new link until either ends, and closes both. */
internal suspend fun Node.pump(stream: ByteStream, options: Fields): Unit = stream.use {
    life.settled()
    val phase = life.phase.value
    val link = handleFrom { abi.bayou_link_open(handle, options.toC(), it) }
    try {
        firstOf(
            { onOwnThread { send(link, stream.output) } },
            // The sender learns why a link has ended, and the stream's last bytes may be about to end it.
            { if (onOwnThread { receive(link, stream.input) }) delay(LAST_WORDS_MS) else awaitCancellation() },
            // The sender may be stuck in a write, and not see the end.
            { life.phase.first { it !== phase } },
        )
    } catch (error: IOException) {
        throw BayouException.Failed("the link's stream failed: ${error.message}", error)
    } finally {
        abi.bayou_link_close(link)
    }
}

/** Runs all until one of them ends. */
internal suspend fun firstOf(vararg works: suspend () -> Unit): Unit = coroutineScope {
    val ended = CompletableDeferred<Unit>()
    val jobs = works.map { work -> launch { work() }.apply { invokeOnCompletion { ended.complete(Unit) } } }
    ended.await()
    jobs.forEach { it.cancel() }
}

private fun send(link: Long, output: OutputStream) {
    val buffer = ByteArray(CHUNK_BYTES)
    val length = NativeLongByReference()
    while (true) {
        abi.bayou_link_transmit(link, buffer, NativeLong(buffer.size.toLong()), length).orThrow()
        if (length.value.toInt() == 0) return
        output.write(buffer, 0, length.value.toInt())
        output.flush()
    }
}

/** Says whether it was the stream that ended, and not the link. */
private fun receive(link: Long, input: InputStream): Boolean {
    val buffer = ByteArray(CHUNK_BYTES)
    while (true) {
        val length = input.read(buffer)
        if (length < 0) return true
        if (abi.bayou_link_receive(link, buffer, NativeLong(length.toLong())) != OK) return false
    }
}
