package bayou

import com.google.gson.FieldNamingPolicy
import com.google.gson.annotations.SerializedName
import java.lang.reflect.Type
import java.time.Instant
import java.time.LocalDateTime
import java.time.ZoneId
import java.util.Date
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlinx.coroutines.flow.first

private class Visit(val seenAt: Date, val photo: ByteArray)

private data class Box<T>(val items: List<T>)

private data class Patient(
    @SerializedName("full_name") val name: String,
    val age: Int,
    val ward: String = "none",
    val note: String?,
    val tags: List<String> = emptyList(),
    val box: Box<Note>? = null,
) {
    init {
        require(age >= 0) { "an age is never negative" }
    }
}

private class HalfBuilt(val text: String) {
    var later: Int = 0
}

private val MORNING = Date(1_801_387_800_250)
private val PHOTO = byteArrayOf(0, -128, -1)

internal val coderTests: List<Test> = listOf(
    Test("dates and bytes are text that sorts") {
        val office = node().create("office")
        val dates = listOf(-62_135_596_800_000, -500, 0, 951_782_400_000, 1_801_387_800_000, MORNING.time).map(::Date)
        dates.forEach { office.put("visits", "${it.time}", Visit(it, PHOTO)) }
        assertEquals(dates, office.query<Visit>("SELECT * FROM visits ORDER BY seenAt").map { it.seenAt })
        assertEquals(
            listOf(mapOf("seenAt" to "2027-01-31T09:30:00.250Z", "photo" to "AID/")),
            office.query<Map<String, String>>("SELECT seenAt, photo FROM visits WHERE seenAt > ?", dates[4].toInstant()),
        )
        assertRefused<BayouException.Invalid>("9999") { office.put("visits", "far", mapOf("at" to Instant.MAX)) }
    },
    Test("what release 1 and others wrote is read") {
        val office = node().create("office")
        suspend fun read(date: Any, bytes: Any = "AID/"): Visit {
            office.put("visits", "a", mapOf("seenAt" to date, "photo" to bytes))
            return office.get<Visit>("visits", "a")!!
        }
        for (date in listOf(823_080_600.25, "2027-01-31t04:00:00.25-05:30", mapOf("seconds" to 1_801_387_800, "nanos" to 250_000_000))) {
            assertEquals(MORNING, read(date).seenAt)
        }
        val local = Date.from(LocalDateTime.of(2027, 1, 31, 21, 30).atZone(ZoneId.systemDefault()).toInstant())
        for (text in listOf("Jan 31, 2027, 9:30:00 PM", "Jan 31, 2027, 9:30:00\u202FPM", "Jan 31, 2027 21:30:00")) {
            assertEquals(local, read(text).seenAt)
        }
        for (text in listOf("2027-02-29T00:00:00Z", "2027-01-31", "soon")) assertRefused<BayouException.Invalid>("RFC 3339") { read(text) }
        assertRefused<BayouException.Invalid>("base64") { read(0, listOf(256)) }

        office.codedBy(Coder.RELEASE_1).put("visits", "old", Visit(local, PHOTO))
        assertEquals(listOf(0L, -128L, -1L), office.get<Fields>("visits", "old")!!["photo"])
        assertEquals(local, office.get<Visit>("visits", "old")!!.also { assertContentEquals(PHOTO, it.photo) }.seenAt)
    },
    Test("an app brings its own coder") {
        val plain = node().create("office")
        val office = plain.codedBy(Coder.gson { setFieldNamingPolicy(FieldNamingPolicy.LOWER_CASE_WITH_UNDERSCORES) })
        office.put("visits", "a", Visit(MORNING, PHOTO))
        assertEquals(MORNING, office.watch<Visit>("SELECT * FROM visits WHERE seen_at = ?", MORNING).first().single().seenAt)
        assertRefused<BayouException.Invalid>("another coder") { office.writeAll(listOf(Write().delete("visits", "a"))) }

        val byHand = object : Coder {
            override fun encode(value: Any): String = """{"n": ${(value as Note).text}}"""

            override fun decode(json: String, type: Type): Any = Note(json)
        }
        plain.codedBy(byHand).put("numbers", "a", Note("9007199254740993"))
        assertEquals(Note("""{"n":9007199254740993}"""), plain.codedBy(byHand).get<Note>("numbers", "a"))
        assertRefused<BayouException.Invalid>("JSON form") { plain.codedBy(byHand).put("numbers", "b", 7) }
    },
    Test("the strict coder respects nullability and defaults") {
        val office = node().create("office").codedBy(Coder.STRICT)
        suspend fun read(vararg fields: Pair<String, Any?>): Patient? {
            office.put("patients", "a", mapOf("full_name" to "A", "age" to 3, *fields))
            return office.get<Patient>("patients", "a")
        }
        // The R8 that android.sh has is too old to keep this Kotlin's metadata.
        if (!Patient::class.java.isAnnotationPresent(Metadata::class.java)) return@Test assertRefused<BayouException.Invalid>("R8") { read() }
        assertEquals(Patient("A", 3, "none", null), read())
        assertEquals(listOf(read()), office.query<Patient>("SELECT full_name, age, ward FROM patients"))
        assertEquals(Box(listOf(Note("x"))), read("box" to Box(listOf(Note("x"))))?.box)
        assertRefused<BayouException.Invalid>("full_name is missing") { read("full_name" to null) }
        assertRefused<BayouException.Invalid>("age is missing") { read("age" to null) }
        assertRefused<BayouException.Invalid>("1.5") { read("age" to 1.5) }
        assertRefused<BayouException.Invalid>("tags") { read("tags" to listOf(null)) }
        assertRefused<BayouException.Invalid>("text is missing") { read("box" to Box(listOf(emptyMap<String, Int>()))) }
        assertRefused<BayouException.Invalid>("never negative") { read("age" to -1) }
        assertRefused<BayouException.Invalid>("later must be") { office.get<HalfBuilt>("patients", "a") }
    },
)
