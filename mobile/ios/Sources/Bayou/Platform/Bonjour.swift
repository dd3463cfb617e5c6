import Foundation
import Network

/// Announces the node through the system's DNS-SD, and tells it of the others.
///
/// It uses `NetService` because `NWListener` can only announce a socket of its own.
@MainActor
final class Bonjour: NSObject, @preconcurrency NetServiceDelegate, @preconcurrency NetServiceBrowserDelegate {
    private static let serviceType = "_bayou._tcp."
    private static let idKey = "id"
    private static let resolveSeconds: TimeInterval = 10
    private static let restartSeconds: TimeInterval = 10

    private let node: Node
    private let browser = NetServiceBrowser()
    private var own: NetService?
    /// Nothing else keeps a service alive while it resolves.
    private var resolving: Set<NetService> = []
    private var starting: Task<Void, Never>?

    init(node: Node) {
        self.node = node
        super.init()
        start(afterSeconds: 0)
    }

    func stop() {
        starting?.cancel()
        browser.delegate = nil
        browser.stop()
        for service in resolving { forget(service) }
        if let own { forget(own) }
        own = nil
    }

    func netServiceBrowser(_ browser: NetServiceBrowser, didFind service: NetService, moreComing: Bool) {
        guard service.name != own?.name, resolving.insert(service).inserted else { return }
        service.delegate = self
        service.resolve(withTimeout: Bonjour.resolveSeconds)
    }

    /// Called again as more addresses arrive.
    func netServiceDidResolveAddress(_ sender: NetService) {
        guard let record = sender.txtRecordData(), let id = txtValue(of: Bonjour.idKey, in: record),
            id.allSatisfy({ $0.isASCII && ($0.isLetter || $0.isNumber) })
        else { return }
        for host in (sender.addresses ?? []).compactMap(multiaddrHost) {
            let address = "\(host)/tcp/\(sender.port)/p2p/\(id)"
            Task {
                do { try await node.addAddress(address) } catch { report("adding an address", error) }
            }
        }
    }

    func netServiceDidStop(_ sender: NetService) {
        sender.delegate = nil
        resolving.remove(sender)
    }

    func netService(_ sender: NetService, didNotResolve errorDict: [String: NSNumber]) {
        forget(sender)
    }

    func netService(_ sender: NetService, didNotPublish errorDict: [String: NSNumber]) {
        restart(after: BayouError.failed("announcing gave \(errorDict)"))
    }

    func netServiceBrowser(_ browser: NetServiceBrowser, didNotSearch errorDict: [String: NSNumber]) {
        restart(after: BayouError.failed("browsing gave \(errorDict)"))
    }

    private func start(afterSeconds seconds: TimeInterval) {
        starting = Task {
            do {
                try await pause(seconds: seconds)
                let addresses = try await node.addresses()
                try Task.checkCancellation()
                try announce(addresses)
                browser.delegate = self
                browser.searchForServices(ofType: Bonjour.serviceType, inDomain: "local.")
            } catch {
                if !Task.isCancelled { restart(after: error) }
            }
        }
    }

    private func restart(after error: Error) {
        report("Bonjour", error)
        stop()
        start(afterSeconds: Bonjour.restartSeconds)
    }

    private func announce(_ addresses: [String]) throws {
        // A direct address is /ip4/HOST/tcp/PORT/p2p/ID.
        let direct = addresses.map { $0.split(separator: "/") }.first(where: { $0.count == 6 })
        guard let direct, let port = Int32(direct[3]) else { throw BayouError.failed("the node has no address") }
        // Random, so that it is unique even beside a copy of this node.
        let tag = String(UInt32.random(in: UInt32.min...UInt32.max), radix: 16)
        let name = "bayou-\(node.device.suffix(6).lowercased())-\(tag)"
        let service = NetService(domain: "local.", type: Bonjour.serviceType, name: name, port: port)
        _ = service.setTXTRecord(NetService.data(fromTXTRecord: [Bonjour.idKey: Data(node.device.utf8)]))
        service.delegate = self
        service.publish()
        own = service
    }

    private func forget(_ service: NetService) {
        service.delegate = nil
        service.stop()
        resolving.remove(service)
    }
}

/// Anyone may send a record, and Foundation's own reader stops the app if one is malformed.
private func txtValue(of key: String, in record: Data) -> String? {
    var rest = ArraySlice(record)
    while let length = rest.popFirst() {
        let entry = String(decoding: rest.prefix(Int(length)), as: UTF8.self)
        if entry.hasPrefix("\(key)=") { return String(entry.dropFirst(key.count + 1)) }
        rest = rest.dropFirst(Int(length))
    }
    return nil
}

/// Reads a `sockaddr`: a length, a family, a port and, for IPv6 after four more bytes, the address.
private func multiaddrHost(_ socketAddress: Data) -> String? {
    let bytes = [UInt8](socketAddress)
    if bytes.count >= 8, Int32(bytes[1]) == AF_INET, let host = IPv4Address(Data(bytes[4..<8])) {
        return "/ip4/\(host)"
    }
    // The node listens on IPv4, so a link-local address adds nothing but failed dials.
    if bytes.count >= 24, Int32(bytes[1]) == AF_INET6, let host = IPv6Address(Data(bytes[8..<24])), !host.isLinkLocal {
        return "/ip6/\(host)"
    }
    return nil
}
