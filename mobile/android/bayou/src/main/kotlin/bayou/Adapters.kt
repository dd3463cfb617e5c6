package bayou

import com.google.gson.JsonParser
import com.google.gson.JsonSyntaxException
import com.google.gson.TypeAdapter
import com.google.gson.stream.JsonReader
import com.google.gson.stream.JsonToken
import com.google.gson.stream.JsonWriter
import java.time.DateTimeException
import java.time.Instant
import java.time.LocalDateTime
import java.time.OffsetDateTime
import java.time.ZoneId
import java.time.ZoneOffset
import java.time.format.DateTimeFormatter
import java.util.Base64
import java.util.Date
import java.util.Locale

/** In UTC and to the millisecond, so that all such texts have one length, and sort. */
internal object InstantAdapter : TypeAdapter<Instant>() {
    private val format = DateTimeFormatter.ofPattern("uuuu-MM-dd'T'HH:mm:ss.SSS'Z'", Locale.US)

    /** What Gson wrote for release 1, with or without a half of the day. It names no zone, so this device's is the best guess. */
    private val localFormats = listOf("MMM d yyyy h:mm:ss a", "MMM d yyyy HH:mm:ss").map { DateTimeFormatter.ofPattern(it, Locale.US) }

    /** Release 1 of the Swift package wrote seconds since then. */
    private val appleEpoch = Instant.parse("2001-01-01T00:00:00Z")

    override fun write(writer: JsonWriter, value: Instant) {
        val time = runCatching { value.atOffset(ZoneOffset.UTC) }.getOrNull()
        require(time != null && time.year in 0..9999) { "a date is outside the years 0000 to 9999" }
        writer.value(format.format(time))
    }

    override fun read(reader: JsonReader): Instant = try {
        when (reader.peek()) {
            JsonToken.NUMBER -> appleEpoch.plusMillis(Math.round(reader.nextDouble() * 1000))
            // How Gson, left to itself, writes an `Instant` on Android.
            JsonToken.BEGIN_OBJECT -> JsonParser.parseReader(reader).asJsonObject.let {
                Instant.ofEpochSecond(it["seconds"]?.asLong ?: throw DateTimeException("no seconds"), it["nanos"]?.asLong ?: 0)
            }
            else -> parse(reader.nextString())
        }
    } catch (error: DateTimeException) {
        throw JsonSyntaxException("expected a date as RFC 3339 gives it, at ${reader.previousPath}", error)
    }

    private fun parse(text: String): Instant {
        val plain = text.replace(",", "").replace('\u202F', ' ')
        if (text.firstOrNull()?.isLetter() != true) return OffsetDateTime.parse(text.replace(' ', 'T')).toInstant()
        return LocalDateTime.parse(plain, localFormats[if (plain.endsWith("M")) 0 else 1]).atZone(ZoneId.systemDefault()).toInstant()
    }
}

internal object DateAdapter : TypeAdapter<Date>() {
    override fun write(writer: JsonWriter, value: Date): Unit = InstantAdapter.write(writer, Instant.ofEpochMilli(value.time))

    override fun read(reader: JsonReader): Date = Date.from(InstantAdapter.read(reader))
}

/** Release 1 wrote a list of numbers. */
internal object BytesAdapter : TypeAdapter<ByteArray>() {
    override fun write(writer: JsonWriter, value: ByteArray) {
        writer.value(Base64.getEncoder().encodeToString(value))
    }

    override fun read(reader: JsonReader): ByteArray {
        if (reader.peek() != JsonToken.BEGIN_ARRAY) return Base64.getDecoder().decode(reader.nextString())
        reader.beginArray()
        val numbers = generateSequence { if (reader.hasNext()) reader.nextInt() else null }.toList()
        reader.endArray()
        require(numbers.all { it in -128..255 }) { "expected bytes in base64" }
        return ByteArray(numbers.size) { numbers[it].toByte() }
    }
}
