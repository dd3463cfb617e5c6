@file:SuppressLint("MissingPermission") // These are called only once they are granted.

package bayou.android

import android.annotation.SuppressLint
import android.bluetooth.BluetoothDevice
import android.bluetooth.BluetoothGatt
import android.bluetooth.BluetoothGattCallback
import android.bluetooth.BluetoothGattCharacteristic
import android.bluetooth.BluetoothGattServer
import android.bluetooth.BluetoothGattServerCallback
import android.bluetooth.BluetoothGattService
import android.bluetooth.BluetoothManager
import android.bluetooth.BluetoothProfile
import android.bluetooth.le.AdvertiseCallback
import android.bluetooth.le.AdvertiseData
import android.bluetooth.le.AdvertiseSettings
import android.content.Context
import android.os.ParcelUuid
import bayou.Beacon
import java.io.IOException
import kotlin.time.Duration.Companion.seconds
import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.withTimeoutOrNull

private val READ_WAIT = 20.seconds

/** Publishes [beacon] and advertises its service, until this is cancelled or fails. */
internal suspend fun advertise(context: Context, manager: BluetoothManager, beacon: Beacon, onStarted: () -> Unit) {
    val advertiser = manager.adapter?.bluetoothLeAdvertiser ?: throw IOException("this device cannot advertise")
    val failure = CompletableDeferred<Int>()
    val advertising = object : AdvertiseCallback() {
        override fun onStartSuccess(settingsInEffect: AdvertiseSettings): Unit = onStarted()

        override fun onStartFailure(errorCode: Int) {
            failure.complete(errorCode)
        }
    }
    val publisher = BeaconPublisher(beacon.encode())
    val server = manager.openGattServer(context, publisher) ?: throw IOException("no GATT server is available")
    try {
        publisher.publish(server)
        val settings = AdvertiseSettings.Builder()
            .setAdvertiseMode(AdvertiseSettings.ADVERTISE_MODE_BALANCED)
            .setConnectable(true)
            .build()
        val data = AdvertiseData.Builder().addServiceUuid(ParcelUuid(Beacon.SERVICE)).build()
        advertiser.startAdvertising(settings, data, advertising)
        throw IOException("code ${failure.await()}")
    } finally {
        runCatching { advertiser.stopAdvertising(advertising) }
        server.close()
    }
}

/** Reads a device's beacon, and stays connected during [use], so that opening a channel needs no new connection. */
internal suspend fun <T> withBeacon(context: Context, device: BluetoothDevice, use: suspend (Beacon?) -> T): T {
    val reader = BeaconReader()
    val gatt = device.connectGatt(context, false, reader, BluetoothDevice.TRANSPORT_LE)
    try {
        val bytes = withTimeoutOrNull(READ_WAIT) { reader.bytes.await() } ?: throw IOException("no answer")
        return use(Beacon.decode(bytes))
    } finally {
        gatt?.close()
    }
}

private class BeaconPublisher(private val bytes: ByteArray) : BluetoothGattServerCallback() {
    private val added = CompletableDeferred<Int>()

    @Volatile
    private var server: BluetoothGattServer? = null

    suspend fun publish(server: BluetoothGattServer) {
        this.server = server
        val service = BluetoothGattService(Beacon.SERVICE, BluetoothGattService.SERVICE_TYPE_PRIMARY)
        service.addCharacteristic(
            BluetoothGattCharacteristic(
                Beacon.CHARACTERISTIC,
                BluetoothGattCharacteristic.PROPERTY_READ,
                BluetoothGattCharacteristic.PERMISSION_READ,
            ),
        )
        if (!server.addService(service) || added.await() != BluetoothGatt.GATT_SUCCESS) {
            throw IOException("the GATT service could not be added")
        }
    }

    override fun onServiceAdded(status: Int, service: BluetoothGattService) {
        added.complete(status)
    }

    override fun onCharacteristicReadRequest(
        device: BluetoothDevice,
        requestId: Int,
        offset: Int,
        characteristic: BluetoothGattCharacteristic,
    ) {
        if (offset in 0..bytes.size) {
            server?.sendResponse(device, requestId, BluetoothGatt.GATT_SUCCESS, offset, bytes.copyOfRange(offset, bytes.size))
        } else {
            server?.sendResponse(device, requestId, BluetoothGatt.GATT_INVALID_OFFSET, offset, ByteArray(0))
        }
    }
}

private class BeaconReader : BluetoothGattCallback() {
    val bytes = CompletableDeferred<ByteArray>()

    override fun onConnectionStateChange(gatt: BluetoothGatt, status: Int, newState: Int) {
        if (newState != BluetoothProfile.STATE_CONNECTED || !gatt.discoverServices()) fail("connecting", status)
    }

    override fun onServicesDiscovered(gatt: BluetoothGatt, status: Int) {
        val characteristic = gatt.getService(Beacon.SERVICE)?.getCharacteristic(Beacon.CHARACTERISTIC)
        if (characteristic == null || !gatt.readCharacteristic(characteristic)) fail("finding the service", status)
    }

    override fun onCharacteristicRead(
        gatt: BluetoothGatt,
        characteristic: BluetoothGattCharacteristic,
        value: ByteArray,
        status: Int,
    ) {
        if (status == BluetoothGatt.GATT_SUCCESS) bytes.complete(value) else fail("reading", status)
    }

    /** Called in place of the other before Android 13. */
    @Suppress("DEPRECATION", "OVERRIDE_DEPRECATION")
    override fun onCharacteristicRead(gatt: BluetoothGatt, characteristic: BluetoothGattCharacteristic, status: Int): Unit =
        onCharacteristicRead(gatt, characteristic, characteristic.value ?: ByteArray(0), status)

    private fun fail(step: String, status: Int) {
        bytes.completeExceptionally(IOException("$step failed with GATT status $status"))
    }
}
