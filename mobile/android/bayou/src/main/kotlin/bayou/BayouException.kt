package bayou

/** A failure. Its class says what the app can do next. */
public abstract class BayouException private constructor(message: String, cause: Throwable? = null) :
    Exception(message, cause) {
    /** The token of the request's session, which may have seen more although the request failed. */
    internal var session: String? = null

    /** The disk or the network failed, data is damaged, or the node is suspended. */
    public class Failed internal constructor(message: String, cause: Throwable? = null) : BayouException(message, cause)

    /** An argument is wrong, a row does not fit its class, or the node is closed. Nothing was changed. */
    public class Invalid internal constructor(message: String, cause: Throwable? = null) :
        BayouException(message, cause)

    /** There is no such write or collection. */
    public class NotFound internal constructor(message: String) : BayouException(message)

    /** The replica is behind the session. Nothing was read or written. */
    public class Behind internal constructor(message: String) : BayouException(message)

    /** A certificate is missing, expired or revoked, or lacks a right. */
    public class Unauthorized internal constructor(message: String) : BayouException(message)

    /** The commits that the session saw were replaced. Start a new session. */
    public class Replaced internal constructor(message: String) : BayouException(message)

    internal companion object {
        fun of(status: Int, message: String, session: String? = null): BayouException = when (status) {
            2 -> Invalid(message)
            3 -> NotFound(message)
            4 -> Behind(message)
            5 -> Unauthorized(message)
            6 -> Replaced(message)
            else -> Failed(message)
        }.also { it.session = session }
    }
}
