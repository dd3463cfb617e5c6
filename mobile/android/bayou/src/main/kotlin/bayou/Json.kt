package bayou

import com.google.gson.Gson
import com.google.gson.GsonBuilder
import com.google.gson.JsonElement
import com.google.gson.JsonNull
import com.google.gson.JsonParser
import com.google.gson.ToNumberPolicy
import com.google.gson.annotations.SerializedName
import com.google.gson.reflect.TypeToken
import com.google.gson.stream.JsonReader
import java.lang.reflect.Type

internal typealias Fields = Map<String, Any?>

/** Whole numbers stay whole in a row that is read as a map, and a null field stays in the row. */
internal fun plainGson(): GsonBuilder =
    GsonBuilder().serializeNulls().disableHtmlEscaping().setObjectToNumberStrategy(ToNumberPolicy.LONG_OR_DOUBLE)

/** For requests, and for the library's own results. */
private val gson: Gson = plainGson().create()

internal class Reply<T>(@SerializedName("results", alternate = ["rows"]) val results: List<T>, val session: String?)

@PublishedApi
internal inline fun <reified T> rowType(): Type = object : TypeToken<T>() {}.type

/** A request's fields. One that is null is left out, and so takes its default. */
internal fun requestOf(op: String, vararg fields: Pair<String, Any?>): Fields = present("op" to op, *fields)

internal fun present(vararg fields: Pair<String, Any?>): Fields = mapOf(*fields).filterValues { it != null }

internal fun treeOf(value: Any?): JsonElement = converting("a value has no JSON form") { gson.toJsonTree(value) }

/** An app's value. */
internal fun Coder.treeOf(value: Any?): JsonElement = converting("a value has no JSON form") {
    if (value == null) return JsonNull.INSTANCE
    if (this is GsonCoder) writer.toJsonTree(value) else JsonParser.parseString(encode(value))
}

/** A reply whose results are an app's rows. */
internal fun <T> Coder.decodeRows(json: String, type: Type): Reply<T> = converting("a result does not fit $type") {
    // Read as a stream: from a tree, Gson would cut 1.5 down to fit an `Int`.
    val input = JsonReader(json.reader()).apply { beginObject() }
    val rows = mutableListOf<T>()
    var session: String? = null
    while (input.hasNext()) {
        when (input.nextName()) {
            "results", "rows" -> {
                input.beginArray()
                while (input.hasNext()) rows += nextRow<T>(input, type)
                input.endArray()
            }
            "session" -> session = gson.fromJson(input, String::class.java)
            else -> input.skipValue()
        }
    }
    Reply(rows, session)
}

@Suppress("UNCHECKED_CAST")
private fun <T> Coder.nextRow(input: JsonReader, type: Type): T =
    if (this is GsonCoder) reader.fromJson(input, type) else decode(JsonParser.parseReader(input).toString(), type) as T

internal fun Fields.toC(): ByteArray = gson.toJson(treeOf(this)).toC()

internal fun <T> decode(json: String, type: Type): T =
    converting("a result does not fit $type") { gson.fromJson(json, type) }

internal fun <T> decodeReply(json: String, type: Type): Reply<T> = converting("a result does not fit $type") {
    gson.fromJson(json, TypeToken.getParameterized(Reply::class.java, type).type)
}

internal fun textField(json: String, name: String): String? =
    JsonParser.parseString(json).asJsonObject[name]?.takeUnless { it.isJsonNull }?.asString

private inline fun <T> converting(what: String, convert: () -> T): T = try {
    convert()
} catch (error: RuntimeException) {
    // An app's coder may throw anything.
    throw BayouException.Invalid("$what: ${error.message}", error)
}
