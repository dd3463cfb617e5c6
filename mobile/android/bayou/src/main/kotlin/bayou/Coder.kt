package bayou

import com.google.gson.Gson
import com.google.gson.GsonBuilder
import java.lang.reflect.Type
import java.time.Instant
import java.util.Date

/** Turns an app's values into JSON and back: rows, parameters, and the arguments of procedures. */
public interface Coder {
    public fun encode(value: Any): String

    public fun decode(json: String, type: Type): Any?

    public companion object {
        /**
         * Gson. It writes a `Date` or an `Instant` as `2027-01-31T09:30:00.000Z` and a `ByteArray` as base64, as the Swift
         * package does. It also reads what release 1 of either wrote.
         */
        public val STANDARD: Coder = gson {}

        /** Writes dates and bytes as release 1 did, for as long as some phones still run that. */
        public val RELEASE_1: Coder = GsonCoder(plainGson().create(), standardGson().create())

        /**
         * As [STANDARD], but it builds a Kotlin class by its constructor. A missing field takes its default, and a row with
         * a null where the class allows none is refused. The app must depend on `kotlin-reflect`.
         */
        public val STRICT: Coder by lazy { gson { registerTypeAdapterFactory(Constructing).addReflectionAccessFilter(Constructing) } }

        /** Gson with the standard settings, and whatever [adjust] changes. */
        public fun gson(adjust: GsonBuilder.() -> Unit): Coder = standardGson().apply(adjust).create().let { GsonCoder(it, it) }
    }
}

internal class GsonCoder(val writer: Gson, val reader: Gson) : Coder {
    override fun encode(value: Any): String = writer.toJson(value)

    override fun decode(json: String, type: Type): Any? = reader.fromJson(json, type)
}

private fun standardGson(): GsonBuilder = plainGson()
    .registerTypeAdapter(Instant::class.java, InstantAdapter.nullSafe())
    .registerTypeAdapter(Date::class.java, DateAdapter.nullSafe())
    .registerTypeAdapter(ByteArray::class.java, BytesAdapter.nullSafe())
