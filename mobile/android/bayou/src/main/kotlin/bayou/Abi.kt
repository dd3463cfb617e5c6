package bayou

import com.sun.jna.Callback
import com.sun.jna.Library
import com.sun.jna.Native
import com.sun.jna.NativeLong
import com.sun.jna.Pointer
import com.sun.jna.ptr.LongByReference
import com.sun.jna.ptr.NativeLongByReference
import com.sun.jna.ptr.PointerByReference

/** `bayou.h`. On Android and Linux a `size_t` is as wide as a C `long`. */
@Suppress("FunctionName")
internal interface Abi : Library {
    fun bayou_last_error(): Pointer
    fun bayou_last_session(): Pointer?
    fun bayou_free(text: Pointer)
    fun bayou_generate_key(key: ByteArray): Int
    fun bayou_open_encrypted(options: ByteArray, key: ByteArray?, storeKey: ByteArray?, node: LongByReference): Int
    fun bayou_close(node: Long): Int
    fun bayou_suspend(node: Long): Int
    fun bayou_resume(node: Long): Int
    fun bayou_call(node: Long, request: ByteArray, reply: PointerByReference): Int
    fun bayou_start(node: Long, request: ByteArray, callback: AbiCallback, context: Pointer, task: LongByReference): Int
    fun bayou_start_log(level: Int, callback: AbiCallback, context: Pointer, task: LongByReference): Int
    fun bayou_cancel(task: Long): Int
    fun bayou_link_open(node: Long, options: ByteArray, link: LongByReference): Int
    fun bayou_link_receive(link: Long, bytes: ByteArray, length: NativeLong): Int
    fun bayou_link_transmit(link: Long, buffer: ByteArray, capacity: NativeLong, length: NativeLongByReference): Int
    fun bayou_link_close(link: Long): Int
}

internal interface AbiCallback : Callback {
    fun invoke(context: Pointer?, status: Int, json: Pointer)
}

internal const val OK: Int = 0
internal const val MORE: Int = -1
internal const val KEY_BYTES: Int = 32

internal val abi: Abi by lazy { Native.load("bayou_ffi", Abi::class.java) }

/** The message belongs to the thread, so nothing may suspend between the call and this. */
internal fun Int.orThrow() {
    if (this != OK) throw BayouException.of(this, abi.bayou_last_error().text(), abi.bayou_last_session()?.text())
}

internal inline fun handleFrom(call: (LongByReference) -> Int): Long =
    LongByReference().also { call(it).orThrow() }.value

internal fun Pointer.text(): String = getString(0, "UTF-8")

/** JNA's own conversion would cut a text at a zero, and turn half a surrogate pair into `?`. */
internal fun String.toC(): ByteArray {
    if ('\u0000' in this) throw BayouException.Invalid("the JSON holds a zero character that is not escaped")
    return try {
        "$this\u0000".encodeToByteArray(throwOnInvalidSequence = true)
    } catch (error: CharacterCodingException) {
        throw BayouException.Invalid("a text holds half of a surrogate pair", error)
    }
}
