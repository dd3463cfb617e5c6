package bayou

import java.io.IOException
import kotlin.time.Duration
import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.Deferred
import kotlinx.coroutines.withTimeoutOrNull

/**
 * Clients of the system's DNS-SD. Before Android 14 each resolves one service at a time, for ever if that never answers,
 * and cannot be told to stop. So one that is stuck is set aside until it does answer.
 */
internal class Resolvers<Client>(private val patience: Duration, private val newClient: () -> Client) {
    /** Each with its last answer. */
    private val clients = mutableMapOf<Client, Deferred<*>>()

    /** [start] completes the answer with null if resolving fails. This gives null for that, and for silence. */
    suspend fun <T : Any> resolve(start: (Client, CompletableDeferred<T?>) -> Unit): T? {
        val answer = CompletableDeferred<T?>()
        val client = synchronized(clients) {
            val free = clients.entries.find { it.value.isCompleted }?.key
            // A client keeps a thread for as long as the process lives.
            if (free == null && clients.size == MOST_CLIENTS) throw IOException("too many services have never answered")
            (free ?: newClient()).also { clients[it] = answer }
        }
        runCatching { start(client, answer) }.onFailure(answer::completeExceptionally)
        return withTimeoutOrNull(patience) { answer.await() }
    }

    private companion object {
        const val MOST_CLIENTS = 64
    }
}
