import CBayou
import Foundation

/// One device's copy of its collections. Any task may use it. Failures are ``BayouError``s.
///
/// In an app, get one from ``openNearby(name:lan:bluetooth:peers:relays:encrypt:eraseWhenRevoked:)``, which also finds other devices.
public final class Node: Sendable {
    /// This device's id, which is its public key.
    public let device: String
    let handle: BayouNode
    let life: Life
    /// Grows when the node joins or makes a collection, after which a stranger may be one no longer.
    let joinings = Counter()

    private init(handle: BayouNode, device: String) {
        self.handle = handle
        self.device = device
        self.life = Life(handle)
    }

    /// Opens the node in a directory, making it if need be. It stays open until ``close()``.
    ///
    /// - Parameters:
    ///   - cacheDirectory: A directory that backups leave out, by which a restored store is noticed.
    ///   - key: The device's key, from ``generateKey()``. Without it, one is kept in `directory`.
    ///   - cacheBytes: The size of the cache, 4 MiB by default.
    ///   - storeKey: A key from ``generateKey()`` that encrypts `directory`. One that is not encrypted yet becomes so.
    ///   - eraseWhenRevoked: Whether to erase a collection once this device learns that it was revoked there.
    public static func open(
        directory: URL, cacheDirectory: URL? = nil, key: Data? = nil, cacheBytes: Int? = nil,
        storeKey: Data? = nil, eraseWhenRevoked: Bool = false
    ) async throws -> Node {
        let keys = try (bytes(of: key, "a device key"), bytes(of: storeKey, "a store key"))
        let fields: Fields = [
            "dir": directory.path, "cache_dir": cacheDirectory?.path, "cache_bytes": cacheBytes,
            "erase_when_revoked": eraseWhenRevoked,
        ]
        let options = try fields.text()
        let handle: BayouNode = try await blocking {
            var opened: BayouNode = 0
            try check(bayou_open_encrypted(options, keys.0, keys.1, &opened))
            return opened
        }
        do {
            let device: String = try await answer(from: handle, to: "{\"op\": \"id\"}").field("device")
            return Node(handle: handle, device: device)
        } catch {
            _ = try? await blocking { bayou_close(handle) }
            throw error
        }
    }

    /// A new secret key, for a device or for its store.
    public static func generateKey() throws -> Data {
        var key = [UInt8](repeating: 0, count: Int(BAYOU_KEY_BYTES))
        try check(bayou_generate_key(&key))
        return Data(key)
    }

    /// The log lines of every node, down to `level`. They hold no keys, tickets or rows.
    public static func log(level: LogLine.Level = .info) -> Feed<LogLine> {
        Feed<LogLine>(
            life: nil,
            start: { startTask(.bufferingNewest(256)) { bayou_start_log(level.number, $0, $1, $2) } },
            convert: { try decode($0) }
        )
    }

    /// Makes a collection, with this device as its primary.
    public func create(_ name: String) async throws -> BayouCollection {
        try await join(["op": "create", "name": name])
    }

    /// Makes a collection at this level rather than the newest. At level 1, release 1 can hold replicas.
    public func create(_ name: String, level: Int) async throws -> BayouCollection {
        try await join(["op": "create", "name": name, "level": level])
    }

    /// Makes a collection under a root key from ``generateRootKey()``, which the node does not keep.
    ///
    /// Use a key and name only once. To get back into that collection, use ``join(_:rootKey:)``.
    public func create(_ name: String, rootKey: String) async throws -> BayouCollection {
        try await join(["op": "create", "name": name, "root_key": rootKey])
    }

    /// A new root key, as a recovery phrase of 24 words.
    public func generateRootKey() async throws -> String {
        try await ask(["op": "new_root_key"]).field("phrase")
    }

    /// Joins the collection that was made with exactly this name and root key, with nobody in reach, and keeps the key.
    public func join(_ name: String, rootKey: String) async throws -> BayouCollection {
        try await join(["op": "join_by_root_key", "name": name, "root_key": rootKey])
    }

    /// Joins by a ticket, and syncs once. The device that made the ticket must be in reach.
    public func join(ticket: String) async throws -> BayouCollection {
        try await join(["op": "join", "ticket": ticket])
    }

    /// Joins by a certificate in PEM form, with nobody in reach.
    public func join(certificate: String) async throws -> BayouCollection {
        try await join(["op": "join", "certificate": certificate])
    }

    /// The collections that this node belongs to.
    public func collections() async throws -> [BayouCollection] {
        let memberships: [Membership] = try await ask(["op": "collections"]).all()
        return memberships.map { replica(of: $0) }
    }

    /// The collection with this name or id, or nil if the node has none.
    public func collection(_ name: String) async throws -> BayouCollection? {
        let found = try await collections().filter { $0.name == name || $0.id == name }
        if found.count > 1 { throw BayouError.invalid("several collections are named \"\(name)\"; give an id") }
        return found.first
    }

    /// The valid certificates of a device that this node's replicas know of. Ask after a revocation.
    public func access(of device: String) async throws -> [Access] {
        try await ask(["op": "access", "device": device]).all()
    }

    /// Revokes a device in every collection where this node can, and gives the access that it keeps.
    public func revokeEverywhere(_ device: String) async throws -> [Access] {
        try await ask(["op": "revoke", "device": device, "all_collections": true]).all()
    }

    /// Erases the collection with this name or id from this device. Unless forced, it refuses while this device is the
    /// primary, keeps the root key, or has writes that no other is known to have.
    public func forget(_ collection: String, force: Bool = false) async throws {
        _ = try await ask(["op": "forget", "collection": collection, "force": force])
    }

    /// Encrypts the node's directory under this key, or changes its key. Opening it needs that key from now on.
    public func setStoreKey(_ key: Data) async throws {
        _ = try bytes(of: key, "a store key")
        _ = try await ask(["op": "set_store_key", "key": key.base64EncodedString()])
    }

    /// Starts to listen and dial, and gives this node's addresses. With no `listen`, it uses every interface.
    @discardableResult
    public func serve(listen: [String]? = nil, peers: [String] = [], relays: [String] = []) async throws -> [String] {
        try await ask(["op": "serve", "listen": listen.map { List($0) }, "peers": List(peers), "relays": List(relays)])
            .field("listen")
    }

    /// The addresses at which this node is reached now.
    public func addresses() async throws -> [String] {
        try await ask(["op": "addresses"]).field("listen")
    }

    /// Tells the node where another may be: `host:port`, or a multiaddr.
    public func addAddress(_ address: String) async throws {
        _ = try await ask(["op": "add_address", "address": address])
    }

    /// Syncs with every node in reach, even while suspended, and gives the number fully synced with by the limit.
    @discardableResult
    public func syncNow(limit: TimeInterval) async throws -> Int {
        let request: Fields = ["op": "sync_now", "limit_ms": limit.wholeMilliseconds]
        return try await whileAwake { try await self.ask(request).field("peers") }
    }

    /// Closes every socket and file. Until ``resume()``, requests fail, while feeds and waits for commits just wait.
    public func suspend() async throws {
        try await life.change { $0.suspension = true }
    }

    /// Opens the files again, and serves as before. The port may differ.
    public func resume() async throws {
        try await life.change { $0.suspension = false }
    }

    /// Runs `work` with the node resumed, and puts off any suspension until it is done.
    ///
    /// It cannot outlast the time that iOS gives an app in the background. When that ends, its requests fail.
    public func whileAwake<T>(
        isolation: isolated (any Actor)? = #isolation, _ work: () async throws -> sending T
    ) async throws -> T {
        let hold = UUID()
        let result: Result<T, Error>
        do {
            try await life.change { $0.holds.insert(hold) }
            result = .success(try await work())
        } catch {
            result = .failure(error)
        }
        try await life.change { $0.holds.remove(hold) }
        return try result.get()
    }

    /// Carries out any request of `docs/requests.md` that ends, and gives `{"results": [...], "session": ...}`.
    public func request(json: String) async throws -> Data {
        if json.utf8.contains(0) { throw BayouError.invalid("the JSON holds a zero character that is not escaped") }
        _ = await life.settled()
        return try await answer(from: handle, to: json).whole()
    }

    /// Closes the files, and ends every feed and link. Closing again is harmless.
    public func close() async {
        await life.close()
    }

    func ask(_ request: Fields) async throws -> Answer {
        // A request that follows a call to `resume` waits for it, and does not fail.
        _ = await life.settled()
        return try await answer(from: handle, to: request.text())
    }

    func start(_ request: Fields, keeping count: Int) throws -> TaskStream {
        let text = try request.text()
        return startTask(.bufferingNewest(count)) { bayou_start(handle, text, $0, $1, $2) }
    }

    private func join(_ request: Fields) async throws -> BayouCollection {
        defer { joinings.increment() }
        return try await replica(of: ask(request).only())
    }

    private func replica(of membership: Membership) -> BayouCollection {
        BayouCollection(node: self, id: membership.collection, name: membership.name)
    }
}

private func bytes(of key: Data?, _ what: String) throws -> [UInt8]? {
    guard let key else { return nil }
    if key.count != Int(BAYOU_KEY_BYTES) { throw BayouError.invalid("\(what) has \(BAYOU_KEY_BYTES) bytes, not \(key.count)") }
    return [UInt8](key)
}

private struct Membership: Decodable {
    let collection: String
    let name: String
}

private struct Ending: Decodable {
    let session: String?
}

private func answer(from node: BayouNode, to request: String) async throws -> Answer {
    var reply = Answer()
    let outputs = startTask(.unbounded) { bayou_start(node, request, $0, $1, $2) }
    for try await output in outputs {
        switch output {
        case .result(_, let json):
            reply.results.append(json)
        case .end(let json):
            let ending: Ending = try decode(json)
            reply.session = ending.session
            return reply
        }
    }
    throw CancellationError()
}

final class Counter: @unchecked Sendable {
    private let queue = DispatchQueue(label: "bayou.counter")
    private var count = 0

    var value: Int { queue.sync { count } }

    func increment() {
        queue.sync { count += 1 }
    }
}
