package bayou

import java.net.Inet4Address
import java.net.InetAddress
import kotlin.random.Random

/** The DNS-SD record by which nodes find each other on a LAN. */
internal object DnsSd {
    const val SERVICE_TYPE: String = "_bayou._tcp"
    const val ID_KEY: String = "id"
    private val DEVICE_ID = Regex("[0-9A-Za-z]+")
    private val DIRECT_ADDRESS = Regex("/ip[46]/[^/]+/tcp/(\\d+)/p2p/[^/]+")

    /** Random, so that it is unique even beside a copy of this node. */
    fun instanceName(device: String): String = "bayou-${device.takeLast(6).lowercase()}-%08x".format(Random.nextInt())

    fun portOf(ownAddresses: List<String>): Int? =
        ownAddresses.firstNotNullOfOrNull { DIRECT_ADDRESS.matchEntire(it) }?.groupValues?.get(1)?.toInt()

    /** The multiaddrs in a record, which anyone may have sent. */
    fun addresses(hosts: List<InetAddress>, port: Int, id: ByteArray?): List<String> {
        val device = id?.decodeToString()?.takeIf(DEVICE_ID::matches) ?: return emptyList()
        return hosts.mapNotNull { host ->
            when {
                host is Inet4Address -> "/ip4/${host.hostAddress}"
                // The node listens on IPv4, so it adds nothing but failed dials.
                host.isLinkLocalAddress -> null
                else -> "/ip6/${InetAddress.getByAddress(host.address).hostAddress}"
            }
        }.map { "$it/tcp/$port/p2p/$device" }
    }
}
