import UIKit

extension Node {
    /// Opens this app's node, once for the process. It syncs with devices on the LAN and in Bluetooth range, and is
    /// suspended while the app is in the background.
    ///
    /// - Parameters:
    ///   - name: Tells apart several nodes of one app.
    ///   - peers: Addresses to stay connected to, such as a `bayou serve`.
    ///   - relays: Relays through which this node can be reached.
    ///   - encrypt: Whether to encrypt the data, under a key in the keychain. Data that is encrypted stays so.
    ///   - eraseWhenRevoked: Whether to erase a collection once this device learns that it was revoked there.
    @MainActor
    public static func openNearby(
        name: String = "default", lan: Bool = true, bluetooth: Bool = true, peers: [String] = [], relays: [String] = [],
        encrypt: Bool = true, eraseWhenRevoked: Bool = false
    ) async throws -> Node {
        let (home, cache, key, storeKey) = try await blocking { () throws -> (URL, URL, Data, Data?) in
            let home = try unbackedDirectory(in: .applicationSupportDirectory, name: name)
            let cache = try unbackedDirectory(in: .cachesDirectory, name: name)
            let storeKey = Secret.storeKey(of: name)
            return try (home, cache, Secret.deviceKey(of: name).findOrMake(), encrypt ? storeKey.findOrMake() : storeKey.find())
        }
        let node = try await Node.open(
            directory: home, cacheDirectory: cache, key: key, storeKey: storeKey, eraseWhenRevoked: eraseWhenRevoked)
        do {
            try await node.serve(peers: peers, relays: relays)
        } catch {
            await node.close()
            throw error
        }
        let lifecycle = Lifecycle(life: node.life)
        Task {
            await meetNearby(node, lan: lan, bluetooth: bluetooth)
            lifecycle.stop()
        }
        return node
    }
}

/// Starts afresh whenever the node resumes, since its port may differ. Returns once the node is closed.
@MainActor
private func meetNearby(_ node: Node, lan: Bool, bluetooth: Bool) async {
    var bonjour: Bonjour?
    var links: BluetoothLinks?
    for await phase in node.life.phases() {
        bonjour?.stop()
        links?.stop()
        if phase.state == .closed { return }
        bonjour = lan && phase.state == .running ? Bonjour(node: node) : nil
        links = bluetooth && phase.state == .running ? BluetoothLinks(node: node) : nil
    }
}

/// The key never leaves the device, so a store in a backup would be of no use.
private func unbackedDirectory(in base: FileManager.SearchPathDirectory, name: String) throws -> URL {
    do {
        let parent = try FileManager.default.url(for: base, in: .userDomainMask, appropriateFor: nil, create: true)
        var directory = parent.appendingPathComponent("bayou/\(name)", isDirectory: true)
        try FileManager.default.createDirectory(at: directory, withIntermediateDirectories: true)
        var values = URLResourceValues()
        values.isExcludedFromBackup = true
        try directory.setResourceValues(values)
        return directory
    } catch {
        throw BayouError.failed("the directory bayou/\(name) could not be made: \(error.localizedDescription)")
    }
}
