package bayou

import java.io.File
import java.lang.reflect.Type
import kotlin.time.Duration
import kotlin.time.Duration.Companion.hours
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.flow.Flow
import kotlinx.coroutines.flow.emitAll
import kotlinx.coroutines.flow.flow
import kotlinx.coroutines.flow.map
import kotlinx.coroutines.flow.single
import kotlinx.coroutines.sync.withLock
import kotlinx.coroutines.withContext

/** Tables of JSON rows that a set of devices share. A row is any object that its [Coder] converts, or a map. */
public class BayouCollection internal constructor(
    private val node: Node,
    /** The same on every device. */
    public val id: String,
    /** The name that its maker gave it. */
    public val name: String,
    private val scope: Scope = Scope(),
) {
    internal data class Scope(
        val committed: Boolean = false,
        val session: Session? = null,
        val catchUp: Duration = Duration.ZERO,
        val server: String? = null,
        val coder: Coder = Coder.STANDARD,
    )

    /** The same collection, whose reads see only what is final. */
    public val committed: BayouCollection get() = within(scope.copy(committed = true))

    /** The same collection, used within [session]. A replica that is behind it gets as long as [catchUp] to catch up. */
    public fun inSession(session: Session, catchUp: Duration = Duration.ZERO): BayouCollection =
        within(scope.copy(session = session, catchUp = catchUp))

    /** The same collection, read and written through the server at [address], for a device with no replica. */
    public fun through(address: String): BayouCollection = within(scope.copy(server = address))

    /** The same collection, whose values [coder] converts. For [writeAll], make each [Write] with that coder too. */
    public fun codedBy(coder: Coder): BayouCollection = within(scope.copy(coder = coder))

    /** One row, or null. */
    public suspend inline fun <reified T : Any> get(table: String, key: String): T? = get(rowType<T>(), table, key)

    /** The rows of a query, with a parameter for each `?`. */
    public suspend inline fun <reified T : Any> query(sql: String, vararg params: Any?): List<T> =
        query(rowType<T>(), sql, params.toList())

    /** A query's rows now, and whenever they change. A slow collector gets the latest. It ends when the node closes. */
    public inline fun <reified T : Any> watch(sql: String, vararg params: Any?): Flow<List<T>> =
        watch(rowType<T>(), sql, params.toList())

    /** What happens from [Event.Listening] on. Without [writes], [Event.Written] is left out. */
    public fun events(writes: Boolean = true): Flow<Event> = node.life.acrossSuspensions(
        flow {
            var expected = 0
            node.results(local("events", "quiet" to !writes).toC(), QUEUED_EVENTS).collect { (index, json) ->
                if (index != expected) emit(Event.Lagged)
                expected = index + 1
                emit(eventOf(json))
            }
        },
    )

    /** Replaces a row, or adds it. */
    public suspend fun put(table: String, key: String, row: Any): Receipt = write { put(table, key, row) }

    /** Removes a row. */
    public suspend fun delete(table: String, key: String): Receipt = write { delete(table, key) }

    /** Saves one write on this device. If this is cancelled, the write may be saved all the same. */
    public suspend fun write(build: Write.() -> Unit): Receipt = writeAll(listOf(Write(scope.coder).apply(build))).single()

    /** Saves several writes, all or none. Each has its own outcome. */
    public suspend fun writeAll(writes: List<Write>): List<Receipt> {
        // Rows in two encodings would not compare, and nothing would say so.
        if (writes.any { it.coder != scope.coder }) {
            throw BayouException.Invalid("a write was made with another coder than the collection's; use Write(coder)")
        }
        return inScope(local("write", "writes" to writes.map(Write::fields)), node::ask) { decodeReply(it, Receipt::class.java) }
    }

    /** The state of the write with this id. */
    public suspend fun receipt(id: String): Receipt = ask("receipt", "id" to id, "server" to scope.server).only()

    /** Waits, through any suspensions, until the write with this id is committed. */
    public suspend fun awaitCommit(id: String): Receipt = node.life.acrossSuspensions(
        flow { emit(ask("receipt", "id" to id, "wait" to true, "server" to scope.server).only<Receipt>()) },
    ).single()

    /** The writes that ended as a conflict or were denied. */
    public suspend fun conflicts(): List<Conflict> = node.read(local("conflicts", "committed" to scope.committed)).all()

    /** Takes a write off the list of conflicts, on every device. */
    public suspend fun dismiss(id: String): Receipt = ask("dismiss", "id" to id).only()

    /** Takes these writes off the list of conflicts, all or none. */
    public suspend fun dismissMany(ids: List<String>): List<Receipt> = ask("dismiss_many", "ids" to ids).all()

    /** Takes every committed write off the list of conflicts. */
    public suspend fun dismissAll(): List<Receipt> = ask("dismiss_many", "all" to true).all()

    /** Makes committed conflicts again, in their order. Each takes effect at most once. This needs level 2. */
    public suspend fun redo(ids: List<String>): List<Receipt> = ask("redo", "ids" to ids).all()

    /** As [redo], for this device's own committed conflicts, but none that was denied or lost. */
    public suspend fun redoAll(): List<Receipt> = ask("redo", "all" to true).all()

    /** Stores a merge procedure, written in Rhai. Adding it again is harmless. */
    public suspend fun addProcedure(name: String, source: String): Receipt =
        ask("add_procedure", "name" to name, "source" to source).only()

    /** Adds an index. Adding it again is harmless. */
    public suspend fun addIndex(table: String, vararg columns: String): Receipt =
        ask("add_index", "table" to table, "columns" to columns).only()

    /** A secret ticket that lets one device [join][Node.joinByTicket]. The node must be serving. */
    public suspend fun invite(terms: Terms = Terms(), validFor: Duration = 1.hours): String =
        ask("invite", "terms" to terms.fields(), "valid_for" to validFor.inSecondsText()).only("ticket")

    /** A certificate for [device], in PEM form, for its [Node.joinByCertificate]. */
    public suspend fun grant(device: String, terms: Terms = Terms()): String =
        ask("grant", "device" to device, "terms" to terms.fields()).only("certificate")

    /** Shuts a device out. Its writes that are not yet committed are denied. [Node.accessOf] tells what it keeps. */
    public suspend fun revoke(device: String) {
        ask("revoke", "device" to device)
    }

    /** The known certificates. */
    public suspend fun members(): List<Member> = ask("members").all()

    /** How this replica stands. */
    public suspend fun status(): Status = ask("status").only()

    /** On the primary, raises the collection to the newest level and gives that. Older builds stop it, unless [force]. */
    public suspend fun upgrade(force: Boolean = false): Int = ask("upgrade", "force" to force).only<Long>("level").toInt()

    /** The root key as a recovery phrase of 24 words, if this device keeps it. Whoever has it owns the collection. */
    public suspend fun exportRootKey(): String = ask("export_root_key").only("phrase")

    /** Keeps the root key on this device, which can then admit and revoke any other, and take over. */
    public suspend fun importRootKey(phrase: String) {
        ask("import_root_key", "root_key" to phrase)
    }

    /** On the primary, makes [device] the primary. That starts once it has synced. */
    public suspend fun handOver(device: String) {
        ask("hand_over", "device" to device)
    }

    /** Makes this device the primary in place of a lost one. Sync first. It needs the root key, kept or given. */
    public suspend fun takeOver(rootKey: String? = null) {
        ask("take_over", "root_key" to rootKey)
    }

    /** Leaves for good, once the node at [address] holds all that this device has. A primary hands over to it. */
    public suspend fun retire(address: String) {
        ask("retire", "address" to address)
    }

    /** Answers a `standoff` warning: at its next sync this replica gives up its commits, and keeps a backup. */
    public suspend fun giveWay() {
        ask("give_way")
    }

    /** Syncs both ways with the node at [address], and hangs up. */
    public suspend fun sync(address: String): SyncReport = ask("sync", "address" to address).only()

    /** What this replica holds, for another device to make a bundle from. */
    public suspend fun summary(): String = ask("summary").only("summary")

    /**
     * Writes what a replica with the summary [since] lacks, or everything, in parts of at most [maxBytes].
     * It is encrypted to the devices in [readers], or else to every server that this replica knows of.
     */
    public suspend fun createBundle(
        file: File,
        since: String? = null,
        maxBytes: Long? = null,
        readers: List<String> = emptyList(),
    ): List<File> =
        ask("create_bundle", "file" to file.path, "since" to since, "max_bytes" to maxBytes, "readers" to readers)
            .all<Fields>().map { File(it["file"] as String) }

    /** Applies bundles, in any order. */
    public suspend fun applyBundles(files: List<File>) {
        ask("apply_bundles", "files" to files.map(File::getPath))
    }

    @PublishedApi
    internal suspend fun <T : Any> get(type: Type, table: String, key: String): T? =
        rows<T>(local("get", "table" to table, "key" to key, "optional" to true), type).firstOrNull()

    @PublishedApi
    internal suspend fun <T : Any> query(type: Type, sql: String, params: List<Any?>): List<T> =
        rows(local("query", "sql" to sql, "params" to params.map(scope.coder::treeOf)), type)

    @PublishedApi
    internal fun <T : Any> watch(type: Type, sql: String, params: List<Any?>): Flow<List<T>> = node.life.acrossSuspensions(
        flow { emitAll(node.results((local("watch", "sql" to sql, "params" to params.map(scope.coder::treeOf)) + scopeFields()).toC(), 1)) },
    ).map { withContext(Dispatchers.Default) { scope.coder.decodeRows<T>(it.value, type).results } }

    private suspend fun <T> rows(request: Fields, type: Type): List<T> =
        inScope(request, if (scope.server == null && scope.catchUp == Duration.ZERO) node::read else node::ask) {
            scope.coder.decodeRows(it, type)
        }

    private suspend fun <T> inScope(request: Fields, send: suspend (Fields) -> Answer, decode: (String) -> Reply<T>): List<T> {
        suspend fun run(): List<T> = withContext(Dispatchers.Default) {
            try {
                decode(send(request + scopeFields()).json).also { scope.session?.advance(it.session) }.results
            } catch (error: BayouException) {
                scope.session?.advance(error.session)
                throw error
            }
        }
        return scope.session?.turn?.withLock { run() } ?: run()
    }

    private fun scopeFields(): Fields = present(
        "committed" to scope.committed,
        "session" to scope.session?.token,
        "guarantees" to scope.session?.guarantees?.joinToString(",") { it.abbreviation },
        "catch_up_ms" to scope.catchUp.inWholeMilliseconds,
        "server" to scope.server,
    )

    private suspend fun ask(op: String, vararg fields: Pair<String, Any?>): Answer = node.ask(local(op, *fields))

    private fun local(op: String, vararg fields: Pair<String, Any?>): Fields = requestOf(op, "collection" to id, *fields)

    private fun within(scope: Scope): BayouCollection = BayouCollection(node, id, name, scope)

    private companion object {
        const val QUEUED_EVENTS = 1024
    }
}
