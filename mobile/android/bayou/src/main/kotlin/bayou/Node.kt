package bayou

import com.sun.jna.ptr.PointerByReference
import java.io.File
import java.io.InputStream
import java.io.OutputStream
import java.util.Base64
import java.util.concurrent.atomic.AtomicInteger
import kotlin.time.Duration
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.channels.Channel
import kotlinx.coroutines.flow.Flow
import kotlinx.coroutines.flow.map
import kotlinx.coroutines.flow.toList
import kotlinx.coroutines.withContext

/**
 * One device's copy of its collections. Any thread may use it, the main one too. Failures are [BayouException]s.
 *
 * On Android, get one from `bayou.android.openNode`, which also finds nearby devices.
 */
public class Node private constructor(internal val handle: Long) : AutoCloseable {
    internal val life: Life = Life(handle)

    /** Grows when the node joins or makes a collection, after which a stranger may be one no longer. */
    internal val joinings: AtomicInteger = AtomicInteger()

    /** This device's id, which is its public key. */
    public val device: String = callBlocking(requestOf("id").toC()).only("device")

    /** Makes a collection, with this device as its primary. */
    public suspend fun create(name: String): BayouCollection = join(requestOf("create", "name" to name))

    /** Makes a collection at this [level] rather than the newest. At level 1, release 1 can hold replicas. */
    public suspend fun create(name: String, level: Int): BayouCollection =
        join(requestOf("create", "name" to name, "level" to level))

    /**
     * Makes a collection under a [rootKey] from [generateRootKey], which the node does not keep.
     * Use a key and name only once. To get back into that collection, use [joinByRootKey].
     */
    public suspend fun create(name: String, rootKey: String): BayouCollection =
        join(requestOf("create", "name" to name, "root_key" to rootKey))

    /** A new root key, as a recovery phrase of 24 words. */
    public suspend fun generateRootKey(): String = ask(requestOf("new_root_key")).only("phrase")

    /** Joins the collection that was made with exactly this [name] and [rootKey], with nobody in reach, and keeps the key. */
    public suspend fun joinByRootKey(name: String, rootKey: String): BayouCollection =
        join(requestOf("join_by_root_key", "name" to name, "root_key" to rootKey))

    /** Joins by a ticket from [BayouCollection.invite], and syncs once. The device that made it must be in reach. */
    public suspend fun joinByTicket(ticket: String): BayouCollection =
        join(requestOf("join", "ticket" to ticket))

    /** Joins by a certificate from [BayouCollection.grant], with nobody in reach. */
    public suspend fun joinByCertificate(pem: String): BayouCollection =
        join(requestOf("join", "certificate" to pem))

    /** The collections that this node belongs to. */
    public suspend fun collections(): List<BayouCollection> = collections(requestOf("collections"))

    /** The collection with this name or id, or null if the node has none. */
    public suspend fun collection(name: String): BayouCollection? {
        val found = collections().filter { name == it.name || name == it.id }
        if (found.size > 1) throw BayouException.Invalid("several collections are named \"$name\"; give an id")
        return found.firstOrNull()
    }

    /** The valid certificates of [device] that this node's replicas know of. Ask after a revocation. */
    public suspend fun accessOf(device: String): List<Access> = ask(requestOf("access", "device" to device)).all()

    /** Revokes [device] in every collection where this node can, and gives the access that it keeps. */
    public suspend fun revokeEverywhere(device: String): List<Access> =
        ask(requestOf("revoke", "device" to device, "all_collections" to true)).all()

    /**
     * Erases the collection with this name or id from this device. Unless [force]d, it refuses while this device is the
     * primary, keeps the root key, or has writes that no other is known to have.
     */
    public suspend fun forget(collection: String, force: Boolean = false) {
        ask(requestOf("forget", "collection" to collection, "force" to force))
    }

    /** Encrypts the node's directory under [key], or changes its key. [open] needs that key from now on. */
    public suspend fun setStoreKey(key: ByteArray) {
        checkSize("a store key", key)
        ask(requestOf("set_store_key", "key" to Base64.getEncoder().encodeToString(key)))
    }

    /** Starts to listen and dial, and gives this node's addresses. With no [listen], it uses every interface. */
    public suspend fun serve(
        listen: List<String>? = null,
        peers: List<String> = emptyList(),
        relays: List<String> = emptyList(),
    ): List<String> = ask(requestOf("serve", "listen" to listen, "peers" to peers, "relays" to relays)).only("listen")

    /** The addresses at which this node is reached now. */
    public suspend fun addresses(): List<String> = ask(requestOf("addresses")).only("listen")

    /** Tells the node where another may be: `host:port`, or a multiaddr. */
    public suspend fun addAddress(address: String) {
        ask(requestOf("add_address", "address" to address))
    }

    /** Syncs with every node in reach, even while suspended, and gives the number fully synced with by the [limit]. */
    public suspend fun syncNow(limit: Duration): Int =
        whileAwake { ask(requestOf("sync_now", "limit_ms" to limit.inWholeMilliseconds)).only<Long>("peers").toInt() }

    /**
     * Syncs over any reliable byte stream until it ends, the node is suspended, or this is cancelled; then closes both
     * streams. Exactly one end is the [dialer]. Unless it is [fast], time-outs suit Bluetooth.
     */
    public suspend fun link(input: InputStream, output: OutputStream, dialer: Boolean, fast: Boolean = false): Unit =
        pump(ByteStream(input, output), present("dialer" to dialer, "fast" to fast))

    /** Closes every socket and file. Until [resume], requests fail, while flows and waits for commits just wait. */
    public suspend fun suspend(): Unit = life.suspend()

    /** Opens the files again, and serves as before. The port may differ. */
    public suspend fun resume(): Unit = life.resume()

    /** Runs [work] with the node resumed, and puts off any suspension until it is done. */
    public suspend fun <T> whileAwake(work: suspend () -> T): T = life.whileAwake(work)

    /** Carries out any request of `docs/requests.md` that ends, and gives `{"results": [...], "session": ...}`. */
    public suspend fun request(json: String): String = ask(json.toC()).json

    /** Closes the files, and ends every flow and link. It waits for a write under way. Closing again is harmless. */
    override fun close(): Unit = life.close()

    private suspend fun join(request: Fields): BayouCollection = try {
        collections(request).single()
    } finally {
        joinings.incrementAndGet()
    }

    private suspend fun collections(request: Fields): List<BayouCollection> =
        ask(request).all<Fields>().map { BayouCollection(this, it["collection"] as String, it["name"] as String) }

    internal fun results(request: ByteArray, capacity: Int, onSession: (String?) -> Unit = {}): Flow<IndexedValue<String>> =
        task(capacity, onSession) { callback, context, task -> abi.bayou_start(handle, request, callback, context, task) }

    /** For a request that may wait, and so must be cancellable. */
    internal suspend fun ask(request: Fields): Answer = ask(request.toC())

    private suspend fun ask(request: ByteArray): Answer {
        life.settled()
        var session: String? = null
        val results = results(request, Channel.UNLIMITED) { session = it }.toList()
        return Answer("""{"results":[${results.joinToString(",") { it.value }}],"session":${treeOf(session)}}""")
    }

    /** For a local read. Its rows come in one piece, which is far cheaper than a callback into the JVM for each. */
    internal suspend fun read(request: Fields): Answer {
        life.settled()
        return withContext(Dispatchers.IO) { callBlocking(request.toC()) }
    }

    private fun callBlocking(request: ByteArray): Answer {
        val reply = PointerByReference().also { abi.bayou_call(handle, request, it).orThrow() }.value
        return try {
            Answer(reply.text())
        } finally {
            abi.bayou_free(reply)
        }
    }

    public companion object {
        private const val QUEUED_LOG_LINES = 256

        /**
         * Opens the node in [dir], making it if need be.
         *
         * @param cacheDir a directory that backups leave out, by which a restored store is noticed
         * @param key the device's key, from [generateKey]; without it, one is kept in [dir]
         * @param cacheBytes the size of the cache, 4 MiB by default
         * @param storeKey a key from [generateKey] that encrypts [dir]; a directory that is not encrypted yet becomes so
         * @param eraseWhenRevoked whether to erase a collection once this device learns that it was revoked there
         */
        public suspend fun open(
            dir: File,
            cacheDir: File? = null,
            key: ByteArray? = null,
            cacheBytes: Long? = null,
            storeKey: ByteArray? = null,
            eraseWhenRevoked: Boolean = false,
        ): Node {
            checkSize("a device key", key)
            checkSize("a store key", storeKey)
            val options = present(
                "dir" to dir.path,
                "cache_dir" to cacheDir?.path,
                "cache_bytes" to cacheBytes,
                "erase_when_revoked" to eraseWhenRevoked,
            ).toC()
            var opened: Long? = null
            try {
                return withContext(Dispatchers.IO) {
                    Node(handleFrom { abi.bayou_open_encrypted(options, key, storeKey, it) }.also { opened = it })
                }
            } catch (error: Throwable) {
                // A caller that was cancelled never gets the node, which would keep the directory locked.
                opened?.let(abi::bayou_close)
                throw error
            }
        }

        private fun checkSize(what: String, key: ByteArray?) {
            if (key != null && key.size != KEY_BYTES) throw BayouException.Invalid("$what has $KEY_BYTES bytes, not ${key.size}")
        }

        /** A new secret key, for a device or for its store. */
        public fun generateKey(): ByteArray = ByteArray(KEY_BYTES).also { abi.bayou_generate_key(it).orThrow() }

        /** The log lines of every node, down to [level]. They hold no keys, tickets or rows. */
        public fun log(level: LogLevel = LogLevel.INFO): Flow<LogLine> =
            task(QUEUED_LOG_LINES) { callback, context, task ->
                abi.bayou_start_log(level.ordinal + 1, callback, context, task)
            }.map { decode(it.value, LogLine::class.java) }
    }
}

/** A reply that has yet to be decoded. */
internal class Answer(val json: String) {
    inline fun <reified T> all(): List<T> = decodeReply<T>(json, rowType<T>()).results

    inline fun <reified T> only(): T = all<T>().single()

    inline fun <reified T> only(field: String): T = only<Fields>()[field] as T
}
