package bayou

import kotlinx.coroutines.sync.Mutex

/**
 * Remembers what one user has read and written, so that no replica shows them the past. Its requests take turns.
 *
 * A live query is refused by a replica that is behind the session, but adds nothing to the session.
 */
public class Session(token: String = "", public val guarantees: Set<Guarantee> = Guarantee.entries.toSet()) {
    /** What it has seen so far. Pass it to the constructor, on any device, to go on. It holds no data and no secret. */
    @Volatile
    public var token: String = token
        internal set

    /** Two requests at once would give two tokens, and each would lack what the other saw. */
    internal val turn: Mutex = Mutex()

    internal fun advance(to: String?) {
        if (to != null) token = to
    }
}

/** What a session can ask for. */
public enum class Guarantee(internal val abbreviation: String) {
    READ_YOUR_WRITES("ryw"),
    MONOTONIC_READS("mr"),
    WRITES_FOLLOW_READS("wfr"),
    MONOTONIC_WRITES("mw"),
}
