package bayou

import java.io.DataInputStream
import java.nio.ByteBuffer
import java.security.SecureRandom
import java.util.UUID
import java.util.concurrent.ConcurrentHashMap
import kotlin.time.Duration
import kotlin.time.Duration.Companion.minutes
import kotlin.time.Duration.Companion.seconds
import kotlin.time.TimeMark
import kotlin.time.TimeSource
import kotlinx.coroutines.Job
import kotlinx.coroutines.delay
import kotlinx.coroutines.flow.MutableStateFlow
import kotlinx.coroutines.flow.first
import kotlinx.coroutines.flow.getAndUpdate
import kotlinx.coroutines.flow.update
import kotlinx.coroutines.withTimeoutOrNull

internal val STRANGER_PAUSE: Duration = 10.minutes

/** What a device publishes over GATT. Read big-endian, nonces compare as their bytes do. */
internal data class Beacon(val psm: Int, val nonce: ULong) {
    fun encode(): ByteArray = byteArrayOf(VERSION, psm.toByte(), (psm shr 8).toByte()) + nonce.toBytes()

    companion object {
        val SERVICE: UUID = UUID.fromString("3f6b0001-9c1e-4b7a-8d52-b4a70c2e51d9")
        val CHARACTERISTIC: UUID = UUID.fromString("3f6b0002-9c1e-4b7a-8d52-b4a70c2e51d9")
        private const val VERSION: Byte = 1
        private const val BYTES = 11

        fun decode(bytes: ByteArray): Beacon? {
            if (bytes.size < BYTES || bytes[0] != VERSION) return null
            val psm = bytes[1].toUByte().toInt() or (bytes[2].toUByte().toInt() shl 8)
            return Beacon(psm, ByteBuffer.wrap(bytes).getLong(3).toULong())
        }
    }
}

private fun ULong.toBytes(): ByteArray = ByteBuffer.allocate(ULong.SIZE_BYTES).putLong(toLong()).array()

/** The Bluetooth protocol apart from the radio: who opens a channel, and which of two stays. */
internal class Rendezvous(
    private val node: Node,
    val nonce: ULong = SecureRandom().nextLong().toULong(),
    private val patience: Duration = 5.seconds,
) {
    private class Channel(val opener: ULong, val replaced: Job = Job())

    /** By the other device's nonce. */
    private val channels = MutableStateFlow(emptyMap<ULong, Channel>())
    private val dialing = MutableStateFlow(emptySet<ULong>())

    /** Devices that share no collection with this one, or refuse it: until when, and as of which joining. */
    private val strangers = ConcurrentHashMap<ULong, Pair<TimeMark, Int>>()

    /** Whether a device is not worth dialling. It is still answered. */
    fun isStranger(peer: ULong): Boolean {
        strangers.values.removeIf { (until, joinings) -> until.hasPassedNow() || joinings != node.joinings.get() }
        return strangers.containsKey(peer)
    }

    /** Opens a channel to a device that was found, unless that device does. Returns once there is none of ours. */
    suspend fun found(peer: ULong, isAdvertising: Boolean, open: suspend () -> ByteStream) {
        if (peer == nonce || isStranger(peer)) return
        if (isAdvertising && nonce > peer) firstOf({ delay(patience) }, { channels.first { peer in it } })
        if (peer in channels.value || peer in dialing.getAndUpdate { it + peer }) return
        try {
            open().use { stream ->
                onOwnThread { stream.output.write(nonce.toBytes()) }
                run(stream, peer, opener = nonce)
            }
        } finally {
            dialing.update { it - peer }
        }
    }

    /** Serves a channel that another device opened, until it ends. */
    suspend fun accepted(stream: ByteStream): Unit = stream.use {
        val peer = withTimeoutOrNull(NONCE_WAIT) { onOwnThread { DataInputStream(stream.input).readLong().toULong() } }
        if (peer != null) run(stream, peer, opener = peer)
    }

    /** Waits until no channel leads to this device. */
    suspend fun awaitParting(peer: ULong) {
        channels.first { peer !in it }
    }

    private suspend fun run(stream: ByteStream, peer: ULong, opener: ULong) {
        val channel = Channel(opener)
        // A device opens a second channel only if it has lost the first, so of equals the newer stays.
        fun beats(rival: Channel?): Boolean = rival == null || opener <= rival.opener
        val rival = channels.getAndUpdate { if (beats(it[peer])) it + (peer to channel) else it }[peer]
        if (!beats(rival)) return
        rival?.replaced?.cancel()
        val joinings = node.joinings.get()
        try {
            val options = present("dialer" to (opener != peer), "bluetooth" to true, "address" to stream.address)
            firstOf({ node.pump(stream, options) }, { channel.replaced.join() })
        } catch (error: BayouException.Unauthorized) {
            strangers[peer] = TimeSource.Monotonic.markNow() + STRANGER_PAUSE to joinings
            throw error
        } finally {
            channels.update { if (it[peer] === channel) it - peer else it }
        }
    }

    private companion object {
        val NONCE_WAIT = 10.seconds
    }
}
