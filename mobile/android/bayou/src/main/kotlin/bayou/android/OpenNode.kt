package bayou.android

import android.app.Application
import android.content.Context
import android.util.Log
import bayou.Node
import bayou.firstOf
import java.io.File
import kotlin.time.Duration.Companion.seconds
import kotlinx.coroutines.CancellationException
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.coroutineScope
import kotlinx.coroutines.delay
import kotlinx.coroutines.flow.collectLatest
import kotlinx.coroutines.flow.combine
import kotlinx.coroutines.flow.first
import kotlinx.coroutines.launch
import kotlinx.coroutines.withContext

/** Android refuses more than five Bluetooth scans in half a minute. */
private val RESTART_PAUSE = 10.seconds

/**
 * Opens this app's node, once for the process. It syncs with devices on the [lan] and in [bluetooth] range as far as
 * [nearbyPermissions] are granted, and is suspended while no activity is visible.
 *
 * @param name tells apart several nodes of one app
 * @param peers addresses to stay connected to, such as a `bayou serve`
 * @param relays relays through which this node can be reached
 * @param encrypt whether to encrypt the data, under a key that the Keystore guards; data that is encrypted stays so
 * @param eraseWhenRevoked whether to erase a collection once this device learns that it was revoked there
 */
public suspend fun openNode(
    context: Context,
    name: String = "default",
    lan: Boolean = true,
    bluetooth: Boolean = true,
    peers: List<String> = emptyList(),
    relays: List<String> = emptyList(),
    encrypt: Boolean = true,
    eraseWhenRevoked: Boolean = false,
): Node {
    val app = context.applicationContext as Application
    // The Keystore's key never leaves the device, so a store in a backup would be of no use.
    val home = withContext(Dispatchers.IO) { File(app.noBackupFilesDir, "bayou/$name") }
    val (key, storeKey) = withContext(Dispatchers.IO) {
        secret(File(home, "wrapped-key")) to File(home, "wrapped-store-key").takeIf { encrypt || it.exists() }?.let(::secret)
    }
    val node = try {
        Node.open(File(home, "node"), File(app.cacheDir, "bayou/$name"), key, null, storeKey, eraseWhenRevoked)
    } finally {
        key.fill(0)
        storeKey?.fill(0)
    }
    try {
        node.serve(peers = peers, relays = relays)
    } catch (error: Throwable) {
        node.close()
        throw error
    }
    CoroutineScope(Dispatchers.Main.immediate).launch {
        val lifecycle = Lifecycle(app, node, this)
        app.registerActivityLifecycleCallbacks(lifecycle)
        try {
            firstOf({ node.life.phase.first { it.isClosed } }, { meetNearby(app, node, lifecycle, lan, bluetooth) })
        } finally {
            app.unregisterActivityLifecycleCallbacks(lifecycle)
        }
    }
    return node
}

/** Starts afresh whenever the node resumes, since its port may differ, and whenever the user grants a permission. */
private suspend fun meetNearby(app: Application, node: Node, lifecycle: Lifecycle, lan: Boolean, bluetooth: Boolean) {
    node.life.phase.combine(lifecycle.granted, ::Pair).collectLatest { (phase, granted) ->
        if (phase.isSuspended) return@collectLatest
        coroutineScope {
            if (lan && granted.containsAll(lanPermissions(app))) {
                launch(Dispatchers.IO) { keepRunning("LAN discovery") { LanDiscovery(app, node).run() } }
            }
            if (bluetooth && granted.containsAll(bluetoothPermissions())) {
                launch(Dispatchers.IO) { keepRunning("Bluetooth") { BluetoothLinks(app, node).run() } }
            }
        }
    }
}

private suspend fun keepRunning(what: String, work: suspend () -> Unit) {
    while (true) {
        logFailure(what, work)
        delay(RESTART_PAUSE)
    }
}

/** Radios fail in many ways, and none of them may end the app. */
internal suspend fun logFailure(what: String, work: suspend () -> Unit) {
    try {
        work()
    } catch (error: CancellationException) {
        throw error
    } catch (error: Exception) {
        Log.w("Bayou", "$what failed: $error")
    }
}
