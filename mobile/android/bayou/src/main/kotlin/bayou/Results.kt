package bayou

import com.google.gson.annotations.SerializedName

/** How a write ended when it was last run. */
public enum class Outcome {
    /** Its checks held, and its update was applied. */
    @SerializedName("applied") APPLIED,

    /** Its merge procedure ran, and what that wrote was applied. */
    @SerializedName("merged") MERGED,

    /** It changed nothing, and is listed among the conflicts. */
    @SerializedName("conflict") CONFLICT,

    /** Its author had no right to make it. It changed nothing, and is listed among the conflicts. */
    @SerializedName("denied") DENIED,

    /** It was applied or merged; the log that said which has been compacted. */
    @SerializedName("settled") SETTLED,
}

/** A write's state. Until it has a commit sequence number, [csn], it is tentative and its outcome may change. */
@ConsistentCopyVisibility
public data class Receipt internal constructor(val id: String, val outcome: Outcome, val csn: Long?) {
    val isCommitted: Boolean get() = csn != null
}

/** A write that changed nothing, with its content in the JSON form of a write. A failed redo names what it [redoes]. */
@ConsistentCopyVisibility
public data class Conflict internal constructor(
    val id: String,
    val outcome: Outcome,
    val csn: Long?,
    val author: String,
    val reason: String?,
    val update: List<Map<String, Any?>>?,
    val check: List<Map<String, Any?>>?,
    val merge: Map<String, Any?>?,
    val redoes: String?,
)

/** One certificate. [state] is `granted`, `active`, `retired`, `expired` or `revoked`. */
@ConsistentCopyVisibility
public data class Member internal constructor(
    val device: String,
    val name: String?,
    @SerializedName("rights") private val rightsText: String,
    val delegate: Boolean,
    val state: String,
    val primary: Boolean,
) {
    val rights: Set<Right> get() = Right.entries.filter { it.name.lowercase() in rightsText.split(",") }.toSet()
}

/** A valid certificate of a device, for the [collection] with this [name]. Its [issuer] is null for the root key. */
@ConsistentCopyVisibility
public data class Access internal constructor(val collection: String, val name: String, val issuer: String?)

/** How a replica stands: its numbers of committed and [tentative] writes, and what needs attention. */
@ConsistentCopyVisibility
public data class Status internal constructor(
    val primary: Boolean,
    val csn: Long,
    val tentative: Long,
    val peers: List<Peer>,
    val warnings: List<Warning>,
    /** The collection's level, which says what it may use. */
    val level: Int,
    /** Whether the collection's files are encrypted. */
    val encrypted: Boolean,
)

/** Something that needs attention. [kind] is a word such as `primary_unseen` or `expiring`; [message] is for people. */
@ConsistentCopyVisibility
public data class Warning internal constructor(val kind: String, val message: String)

/** A replica that this one is syncing with, by `tcp`, `relay`, `bluetooth` or `link`. It lacks about [behind] writes. */
@ConsistentCopyVisibility
public data class Peer internal constructor(
    val device: String,
    val name: String?,
    val transport: String,
    val address: String,
    val behind: Long,
)

/** What one sync moved. */
@ConsistentCopyVisibility
public data class SyncReport internal constructor(
    @SerializedName("sent_bytes") val sentBytes: Long,
    @SerializedName("received_bytes") val receivedBytes: Long,
    val snapshot: Boolean,
)

/** From the gravest to the least. */
public enum class LogLevel {
    @SerializedName("error") ERROR,
    @SerializedName("warn") WARN,
    @SerializedName("info") INFO,
    @SerializedName("debug") DEBUG,
}

/** One line of [Node.log]. */
@ConsistentCopyVisibility
public data class LogLine internal constructor(val level: LogLevel, val message: String)
