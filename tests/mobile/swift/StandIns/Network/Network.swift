import Foundation

// These are part of Foundation on Apple's systems. Here they need a module that the package imports.

public protocol NetServiceDelegate: AnyObject {
    func netServiceDidResolveAddress(_ sender: NetService)
    func netServiceDidStop(_ sender: NetService)
    func netService(_ sender: NetService, didNotResolve errorDict: [String: NSNumber])
    func netService(_ sender: NetService, didNotPublish errorDict: [String: NSNumber])
}

public protocol NetServiceBrowserDelegate: AnyObject {
    func netServiceBrowser(_ browser: NetServiceBrowser, didFind service: NetService, moreComing: Bool)
    func netServiceBrowser(_ browser: NetServiceBrowser, didNotSearch errorDict: [String: NSNumber])
}

public final class NetService: NSObject {
    public weak var delegate: (any NetServiceDelegate)?
    public let name: String
    public let port: Int
    public var addresses: [Data]? { nil }

    public init(domain: String, type: String, name: String, port: Int32) {
        self.name = name
        self.port = Int(port)
    }

    public static func data(fromTXTRecord txtDictionary: [String: Data]) -> Data { Data() }

    public func txtRecordData() -> Data? { nil }
    public func setTXTRecord(_ recordData: Data?) -> Bool { false }
    public func resolve(withTimeout timeout: TimeInterval) {}
    public func publish() {}
    public func stop() {}
}

public final class NetServiceBrowser: NSObject {
    public weak var delegate: (any NetServiceBrowserDelegate)?

    public func searchForServices(ofType type: String, inDomain domainString: String) {}
    public func stop() {}
}
