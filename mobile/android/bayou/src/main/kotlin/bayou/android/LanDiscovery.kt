package bayou.android

import android.content.Context
import android.content.res.Configuration
import android.net.nsd.NsdManager
import android.net.nsd.NsdServiceInfo
import android.net.wifi.WifiManager
import android.os.Build
import bayou.DnsSd
import bayou.Node
import bayou.Resolvers
import java.io.IOException
import java.util.concurrent.ConcurrentHashMap
import kotlin.time.Duration.Companion.seconds
import kotlinx.coroutines.CompletableDeferred
import kotlinx.coroutines.channels.Channel
import kotlinx.coroutines.delay

private val RESOLVE_WAIT = 10.seconds
private val RESOLVE_PAUSE = 1.seconds
private const val RESOLVE_TRIES = 2
private const val QUEUED_SERVICES = 256

/** Announces the node through the system's DNS-SD, and tells it of the others. */
@Suppress("DEPRECATION") // What replaces `resolveService` and `host` needs Android 14.
internal class LanDiscovery(private val context: Context, private val node: Node) {
    private val nsd: NsdManager = context.getSystemService(NsdManager::class.java)
    private val isAndroid14 = Build.VERSION.SDK_INT >= Build.VERSION_CODES.UPSIDE_DOWN_CAKE
    private val found = Channel<NsdServiceInfo>(QUEUED_SERVICES)
    private val present = ConcurrentHashMap.newKeySet<String>()

    /** Runs until it is cancelled or fails. */
    suspend fun run() {
        val own = NsdServiceInfo().apply {
            serviceName = DnsSd.instanceName(node.device)
            serviceType = DnsSd.SERVICE_TYPE
            port = DnsSd.portOf(node.addresses()) ?: throw IOException("the node has no address")
            setAttribute(DnsSd.ID_KEY, node.device)
        }
        // Newer systems let multicast through by themselves, and the lock costs battery.
        val wifi = if (isAndroid14) null else context.getSystemService(WifiManager::class.java)
        val multicast = wifi?.createMulticastLock("bayou")?.apply { acquire() }
        try {
            nsd.registerService(own, NsdManager.PROTOCOL_DNS_SD, registration)
            nsd.discoverServices(DnsSd.SERVICE_TYPE, NsdManager.PROTOCOL_DNS_SD, discovery)
            // Before Android 14, only one service can be resolved at a time.
            for (service in found) {
                if (service.serviceName != own.serviceName) logFailure("resolving a service") { learn(service) }
            }
        } finally {
            // Each throws if it never started.
            runCatching { nsd.stopServiceDiscovery(discovery) }
            runCatching { nsd.unregisterService(registration) }
            multicast?.release()
        }
    }

    private suspend fun learn(service: NsdServiceInfo) {
        // A service that has gone would never answer.
        val resolved = (1..RESOLVE_TRIES).firstNotNullOfOrNull { if (service.serviceName in present) resolve(service) else return }
            ?: throw IOException("no answer")
        val hosts = if (isAndroid14) resolved.hostAddresses else listOfNotNull(resolved.host)
        DnsSd.addresses(hosts, resolved.port, resolved.attributes[DnsSd.ID_KEY]).forEach { node.addAddress(it) }
    }

    private suspend fun resolve(service: NsdServiceInfo): NsdServiceInfo? {
        var giveUp = {}
        val resolved = try {
            resolversOf(context).resolve { client, answer ->
                val listener = Resolution(answer)
                client.resolveService(service, listener)
                if (isAndroid14) giveUp = { if (answer.complete(null)) runCatching { client.stopServiceResolution(listener) } }
            }
        } finally {
            giveUp()
        }
        if (resolved == null) delay(RESOLVE_PAUSE)
        return resolved
    }

    private val registration = object : NsdManager.RegistrationListener {
        override fun onRegistrationFailed(serviceInfo: NsdServiceInfo, errorCode: Int) {
            found.close(IOException("announcing failed with code $errorCode"))
        }

        override fun onServiceRegistered(serviceInfo: NsdServiceInfo) {}

        override fun onServiceUnregistered(serviceInfo: NsdServiceInfo) {}

        override fun onUnregistrationFailed(serviceInfo: NsdServiceInfo, errorCode: Int) {}
    }

    private val discovery = object : NsdManager.DiscoveryListener {
        override fun onServiceFound(serviceInfo: NsdServiceInfo) {
            present += serviceInfo.serviceName
            found.trySend(serviceInfo)
        }

        override fun onStartDiscoveryFailed(serviceType: String, errorCode: Int) {
            found.close(IOException("browsing failed with code $errorCode"))
        }

        override fun onServiceLost(serviceInfo: NsdServiceInfo) {
            present -= serviceInfo.serviceName
        }

        override fun onDiscoveryStarted(serviceType: String) {}

        override fun onDiscoveryStopped(serviceType: String) {}

        override fun onStopDiscoveryFailed(serviceType: String, errorCode: Int) {}
    }
}

/** For the whole process, since a client stays stuck through any suspension. */
private var resolvers: Resolvers<NsdManager>? = null

/** Each context has an `NsdManager` of its own, which the system counts as another client. */
@Synchronized
private fun resolversOf(context: Context): Resolvers<NsdManager> = resolvers ?: Resolvers<NsdManager>(RESOLVE_WAIT) {
    context.applicationContext.createConfigurationContext(Configuration()).getSystemService(NsdManager::class.java)
}.also { resolvers = it }

private class Resolution(private val answer: CompletableDeferred<NsdServiceInfo?>) : NsdManager.ResolveListener {
    override fun onServiceResolved(serviceInfo: NsdServiceInfo) {
        answer.complete(serviceInfo)
    }

    override fun onResolveFailed(serviceInfo: NsdServiceInfo, errorCode: Int) {
        answer.complete(null)
    }
}
