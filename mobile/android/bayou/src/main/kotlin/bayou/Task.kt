package bayou

import com.sun.jna.Pointer
import com.sun.jna.ptr.LongByReference
import java.util.concurrent.ConcurrentHashMap
import java.util.concurrent.atomic.AtomicInteger
import kotlinx.coroutines.channels.BufferOverflow
import kotlinx.coroutines.channels.Channel
import kotlinx.coroutines.flow.Flow
import kotlinx.coroutines.flow.emitAll
import kotlinx.coroutines.flow.flow

/**
 * The results of a background request, numbered from 0. Collecting starts it, and stopping cancels it.
 *
 * Beyond [capacity] the oldest are dropped. The callback must never wait for the collector, which may be closing the
 * node and so waiting for the callback.
 */
internal fun task(
    capacity: Int,
    onSession: (String?) -> Unit = {},
    start: (AbiCallback, Pointer, LongByReference) -> Int,
): Flow<IndexedValue<String>> = flow {
    val inbox = Inbox(capacity)
    val id = Switchboard.ids.incrementAndGet()
    Switchboard.inboxes[id] = inbox
    try {
        val handle = handleFrom { start(Switchboard, Pointer(id.toLong()), it) }
        try {
            emitAll(inbox.results)
        } finally {
            abi.bayou_cancel(handle)
        }
    } finally {
        Switchboard.inboxes.remove(id)
    }
    onSession(inbox.session)
}

private class Inbox(capacity: Int) {
    val results: Channel<IndexedValue<String>> = Channel(capacity, BufferOverflow.DROP_OLDEST)

    @Volatile
    var session: String? = null
    private val count = AtomicInteger()

    fun take(status: Int, json: String) {
        when (status) {
            MORE -> results.trySend(IndexedValue(count.getAndIncrement(), json))
            OK -> {
                session = textField(json, "session")
                results.close()
            }
            else -> results.close(BayouException.of(status, textField(json, "message").orEmpty(), textField(json, "session")))
        }
    }
}

/** One callback for every task, so that the garbage collector never takes one that C still holds. */
private object Switchboard : AbiCallback {
    val ids = AtomicInteger()
    val inboxes = ConcurrentHashMap<Int, Inbox>()

    override fun invoke(context: Pointer?, status: Int, json: Pointer) {
        val inbox = inboxes[Pointer.nativeValue(context).toInt()] ?: return
        // JNA would swallow the failure, and the collector would wait for ever.
        runCatching { inbox.take(status, json.text()) }.onFailure { inbox.results.close(it) }
    }
}
