import Foundation
import Network

/// Announces the node through the system's DNS-SD, and tells it of the others.
///
/// It uses `NetService` because `NWListener` can only announce a socket of its own.
@MainActor
final class Bonjour: NSObject, @preconcurrency NetServiceDelegate, @preconcurrency NetServiceBrowserDelegate {
    private static let serviceType = "_bayou._tcp."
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
        for address in DnsSd.addresses(sockets: sender.addresses ?? [], port: sender.port, record: sender.txtRecordData()) {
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
        guard let port = DnsSd.port(among: addresses) else { throw BayouError.failed("the node has no address") }
        // Random, so that it is unique even beside a copy of this node.
        let tag = String(UInt32.random(in: UInt32.min...UInt32.max), radix: 16)
        let name = "bayou-\(node.device.suffix(6).lowercased())-\(tag)"
        let service = NetService(domain: "local.", type: Bonjour.serviceType, name: name, port: port)
        _ = service.setTXTRecord(NetService.data(fromTXTRecord: [DnsSd.idKey: Data(node.device.utf8)]))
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
