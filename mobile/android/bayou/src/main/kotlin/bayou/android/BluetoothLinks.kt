package bayou.android

import android.annotation.SuppressLint
import android.bluetooth.BluetoothAdapter
import android.bluetooth.BluetoothDevice
import android.bluetooth.BluetoothManager
import android.bluetooth.BluetoothServerSocket
import android.bluetooth.BluetoothSocket
import android.bluetooth.le.ScanCallback
import android.bluetooth.le.ScanFilter
import android.bluetooth.le.ScanResult
import android.bluetooth.le.ScanSettings
import android.content.Context
import android.os.ParcelUuid
import bayou.Beacon
import bayou.ByteStream
import bayou.Node
import bayou.Rendezvous
import bayou.STRANGER_PAUSE
import bayou.firstOf
import bayou.onOwnThread
import java.io.IOException
import java.util.concurrent.ConcurrentHashMap
import kotlin.time.Duration.Companion.seconds
import kotlinx.coroutines.channels.Channel
import kotlinx.coroutines.coroutineScope
import kotlinx.coroutines.delay
import kotlinx.coroutines.launch
import kotlinx.coroutines.sync.Semaphore
import kotlinx.coroutines.withTimeoutOrNull

private val CONNECT_WAIT = 20.seconds
private val REVISIT_PAUSE = 15.seconds
private val ADAPTER_POLL = 5.seconds

/** Controllers hold only a few connections, and each link takes three threads. */
private const val CHANNELS_EACH_WAY = 4

/** Links the node to devices in Bluetooth LE range, over L2CAP channels. */
@SuppressLint("MissingPermission") // It is started only once they are granted.
internal class BluetoothLinks(private val context: Context, node: Node) {
    private val manager: BluetoothManager? = context.getSystemService(BluetoothManager::class.java)
    private val rendezvous = Rendezvous(node)
    private val visits = Semaphore(CHANNELS_EACH_WAY)

    @Volatile
    private var isAdvertising = false

    /** Runs until it is cancelled or fails, or Bluetooth is off. */
    suspend fun run() {
        val adapter = manager?.adapter?.takeIf { it.isEnabled } ?: return
        adapter.listenUsingInsecureL2capChannel().use { listener ->
            coroutineScope {
                // A device that cannot advertise still scans, and then opens every channel itself.
                val advertising = launch {
                    logFailure("advertising") {
                        advertise(context, manager, Beacon(listener.psm, rendezvous.nonce)) { isAdvertising = true }
                    }
                }
                firstOf({ accept(listener) }, { scan(adapter) }, { while (adapter.isEnabled) delay(ADAPTER_POLL) })
                advertising.cancel()
            }
        }
    }

    private suspend fun accept(listener: BluetoothServerSocket): Unit = coroutineScope {
        val room = Semaphore(CHANNELS_EACH_WAY)
        while (true) {
            val stream = onOwnThread { listener.accept() }.asStream()
            if (room.tryAcquire()) {
                launch { logFailure("a Bluetooth link") { rendezvous.accepted(stream) } }.invokeOnCompletion {
                    stream.close()
                    room.release()
                }
            } else {
                stream.close()
            }
        }
    }

    private suspend fun scan(adapter: BluetoothAdapter): Unit = coroutineScope {
        val scanner = adapter.bluetoothLeScanner ?: throw IOException("Bluetooth is off")
        val sightings = Channel<BluetoothDevice>(Channel.BUFFERED)
        val callback = object : ScanCallback() {
            override fun onScanResult(callbackType: Int, result: ScanResult) {
                sightings.trySend(result.device)
            }

            override fun onScanFailed(errorCode: Int) {
                sightings.close(IOException("scanning failed with code $errorCode"))
            }
        }
        val filter = ScanFilter.Builder().setServiceUuid(ParcelUuid(Beacon.SERVICE)).build()
        val settings = ScanSettings.Builder().setScanMode(ScanSettings.SCAN_MODE_BALANCED).build()
        val known = ConcurrentHashMap.newKeySet<String>()
        scanner.startScan(listOf(filter), settings, callback)
        try {
            for (device in sightings) {
                if (!known.add(device.address)) continue
                launch {
                    var read: Beacon? = null
                    var pause = REVISIT_PAUSE
                    logFailure("a Bluetooth link") {
                        visit(device) { beacon ->
                            read = beacon
                            if (beacon == null) pause = STRANGER_PAUSE
                        }
                    }
                    do delay(pause) while (read?.let { rendezvous.isStranger(it.nonce) } == true)
                    known.remove(device.address)
                }
            }
        } finally {
            // It throws if Bluetooth is off by now.
            runCatching { scanner.stopScan(callback) }
        }
    }

    /** Returns once no channel leads to the device, whichever side opened one. */
    private suspend fun visit(device: BluetoothDevice, onRead: (Beacon?) -> Unit) {
        if (!visits.tryAcquire()) return
        val peer = try {
            withBeacon(context, device) { beacon ->
                onRead(beacon)
                if (beacon == null) throw IOException("the device speaks another version of the protocol")
                rendezvous.found(beacon.nonce, isAdvertising) { open(device, beacon.psm) }
                beacon.nonce
            }
        } finally {
            visits.release()
        }
        rendezvous.awaitParting(peer)
    }

    private suspend fun open(device: BluetoothDevice, psm: Int): ByteStream {
        val socket = device.createInsecureL2capChannel(psm)
        try {
            withTimeoutOrNull(CONNECT_WAIT) { onOwnThread { socket.connect() } } ?: throw IOException("no answer")
            return socket.asStream()
        } catch (error: Throwable) {
            socket.close()
            throw error
        }
    }

    /** Closing either stream closes the socket. It cuts writes to the channel's packet size by itself. */
    private fun BluetoothSocket.asStream(): ByteStream = ByteStream(inputStream, outputStream, remoteDevice.address)
}
