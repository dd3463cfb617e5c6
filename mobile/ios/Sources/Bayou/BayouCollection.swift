import Foundation

/// Tables of JSON rows that a set of devices share. A row is any `Codable` value that becomes a JSON object.
public struct BayouCollection: Identifiable, Sendable {
    /// The same on every device.
    public let id: String
    /// The name that its maker gave it.
    public let name: String
    private let node: Node
    private var isCommitted = false
    private var session: Session?
    private var catchUp: TimeInterval = 0
    private var server: String?
    private var coder = Coder.standard

    init(node: Node, id: String, name: String) {
        self.node = node
        self.id = id
        self.name = name
    }

    /// The same collection, whose reads see only what is final.
    public var committed: BayouCollection {
        var copy = self
        copy.isCommitted = true
        return copy
    }

    /// The same collection, used within a session. A replica that is behind it gets as long as `catchUp` to catch up.
    public func inSession(_ session: Session, catchUp: TimeInterval = 0) -> BayouCollection {
        var copy = self
        copy.session = session
        copy.catchUp = catchUp
        return copy
    }

    /// The same collection, read and written through a server, for a device with no replica.
    public func through(_ address: String) -> BayouCollection {
        var copy = self
        copy.server = address
        return copy
    }

    /// The same collection, whose values this coder converts. Make its writes with ``Write/init(coder:)``.
    public func coded(by coder: Coder) -> BayouCollection {
        var copy = self
        copy.coder = coder
        return copy
    }

    /// One row, or nil.
    public func get<Row: Decodable>(
        _ type: Row.Type, from table: String, key: String, isolation: isolated (any Actor)? = #isolation
    ) async throws -> Row? {
        let answer = try await inScope(["op": "get", "table": table, "key": key, "optional": true])
        let rows: [Row] = try answer.all(with: coder.decoder())
        return rows.first
    }

    /// The rows of a query, with a parameter for each `?`.
    public func query<Row: Decodable>(
        _ type: Row.Type, _ sql: String, _ params: any Encodable..., isolation: isolated (any Actor)? = #isolation
    ) async throws -> [Row] {
        try await inScope(["op": "query", "sql": sql, "params": coder.encode(each: params)]).all(with: coder.decoder())
    }

    /// A query's rows now, and whenever they change. A slow reader gets the latest.
    public func watch<Row: Decodable>(_ type: Row.Type, _ sql: String, _ params: any Encodable...) -> Feed<[Row]> {
        let request: Fields = ["op": "watch", "collection": id, "sql": sql, "params": coder.encode(each: params)]
        return Feed<[Row]>(
            life: node.life,
            start: { try node.start(request.adding(scope()), keeping: 1) },
            convert: { json in
                let result: Watched<Row> = try decode(json, with: coder.decoder())
                return result.rows
            }
        )
    }

    /// What happens from ``Event/listening`` on. Without `writes`, ``Event/written(_:)`` is left out.
    public func events(writes: Bool = true) -> Feed<Event> {
        Feed<Event>(
            life: node.life,
            start: { try node.start(["op": "events", "collection": id, "quiet": !writes], keeping: 1024) },
            convert: { try Event(json: $0) },
            gap: { .lagged }
        )
    }

    /// Replaces a row, or adds it.
    @discardableResult
    public func put(
        _ table: String, key: String, row: any Encodable, isolation: isolated (any Actor)? = #isolation
    ) async throws -> Receipt {
        try await write(Write(coder: coder).put(table, key: key, row: row))
    }

    /// Removes a row.
    @discardableResult
    public func delete(_ table: String, key: String) async throws -> Receipt {
        try await write(Write(coder: coder).delete(table, key: key))
    }

    /// Saves one write on this device. If this is cancelled, the write may be saved all the same.
    @discardableResult
    public func write(_ write: Write) async throws -> Receipt {
        try await save([write]).only()
    }

    /// Saves several writes, all or none. Each has its own outcome.
    @discardableResult
    public func write(all writes: [Write]) async throws -> [Receipt] {
        try await save(writes).all()
    }

    /// The state of the write with this id.
    public func receipt(_ id: String) async throws -> Receipt {
        try await ask(["op": "receipt", "id": id, "server": server]).only()
    }

    /// Waits, through any suspensions, until the write with this id is committed.
    @discardableResult
    public func awaitCommit(_ id: String) async throws -> Receipt {
        let request: Fields = ["op": "receipt", "id": id, "wait": true, "server": server]
        return try await node.life.acrossSuspensions { try await ask(request).only() }
    }

    /// The writes that ended as a conflict or were denied.
    public func conflicts() async throws -> [Conflict] {
        try await ask(["op": "conflicts", "committed": isCommitted]).all()
    }

    /// Takes a write off the list of conflicts, on every device.
    @discardableResult
    public func dismiss(_ id: String) async throws -> Receipt {
        try await ask(["op": "dismiss", "id": id]).only()
    }

    /// Takes these writes off the list of conflicts, all or none.
    @discardableResult
    public func dismiss(ids: [String]) async throws -> [Receipt] {
        try await ask(["op": "dismiss_many", "ids": List(ids)]).all()
    }

    /// Takes every committed write off the list of conflicts.
    @discardableResult
    public func dismissAll() async throws -> [Receipt] {
        try await ask(["op": "dismiss_many", "all": true]).all()
    }

    /// Makes committed conflicts again, in their order. Each takes effect at most once. This needs level 2.
    @discardableResult
    public func redo(ids: [String]) async throws -> [Receipt] {
        try await ask(["op": "redo", "ids": List(ids)]).all()
    }

    /// As ``redo(ids:)``, for this device's own committed conflicts, but none that was denied or lost.
    @discardableResult
    public func redoAll() async throws -> [Receipt] {
        try await ask(["op": "redo", "all": true]).all()
    }

    /// Stores a merge procedure, written in Rhai. Adding it again is harmless.
    @discardableResult
    public func addProcedure(_ name: String, source: String) async throws -> Receipt {
        try await ask(["op": "add_procedure", "name": name, "source": source]).only()
    }

    /// Adds an index. Adding it again is harmless.
    @discardableResult
    public func addIndex(_ table: String, columns: [String]) async throws -> Receipt {
        try await ask(["op": "add_index", "table": table, "columns": List(columns)]).only()
    }

    /// A secret ticket that lets one device join. The node must be serving.
    public func invite(_ terms: Terms = Terms(), validFor: TimeInterval = 3600) async throws -> String {
        try await ask(["op": "invite", "terms": terms.fields, "valid_for": validFor.secondsText]).field("ticket")
    }

    /// A certificate for a device, in PEM form, for its ``Node/join(certificate:)``.
    public func grant(_ device: String, _ terms: Terms = Terms()) async throws -> String {
        try await ask(["op": "grant", "device": device, "terms": terms.fields]).field("certificate")
    }

    /// Shuts a device out. Its writes that are not yet committed are denied. ``Node/access(of:)`` tells what it keeps.
    public func revoke(_ device: String) async throws {
        _ = try await ask(["op": "revoke", "device": device])
    }

    /// The known certificates.
    public func members() async throws -> [Member] {
        try await ask(["op": "members"]).all()
    }

    /// How this replica stands.
    public func status() async throws -> Status {
        try await ask(["op": "status"]).only()
    }

    /// On the primary, raises the collection to the newest level and gives that. Older builds stop it, unless `force`.
    @discardableResult
    public func upgrade(force: Bool = false) async throws -> Int {
        try await ask(["op": "upgrade", "force": force]).field("level")
    }

    /// The root key as a recovery phrase of 24 words, if this device keeps it. Whoever has it owns the collection.
    public func exportRootKey() async throws -> String {
        try await ask(["op": "export_root_key"]).field("phrase")
    }

    /// Keeps the root key on this device, which can then admit and revoke any other, and take over.
    public func importRootKey(_ phrase: String) async throws {
        _ = try await ask(["op": "import_root_key", "root_key": phrase])
    }

    /// On the primary, makes another device the primary. That starts once it has synced.
    public func handOver(to device: String) async throws {
        _ = try await ask(["op": "hand_over", "device": device])
    }

    /// Makes this device the primary in place of a lost one. Sync first. It needs the root key, kept or given.
    public func takeOver(rootKey: String? = nil) async throws {
        _ = try await ask(["op": "take_over", "root_key": rootKey])
    }

    /// Leaves for good, once the node at this address holds all that this device has. A primary hands over to it.
    public func retire(through address: String) async throws {
        _ = try await ask(["op": "retire", "address": address])
    }

    /// Answers a `standoff` warning: at its next sync this replica gives up its commits, and keeps a backup.
    public func giveWay() async throws {
        _ = try await ask(["op": "give_way"])
    }

    /// Syncs both ways with the node at an address, and hangs up.
    @discardableResult
    public func sync(with address: String) async throws -> SyncReport {
        try await ask(["op": "sync", "address": address]).only()
    }

    /// What this replica holds, for another device to make a bundle from.
    public func summary() async throws -> String {
        try await ask(["op": "summary"]).field("summary")
    }

    /// Writes what a replica with the summary `since` lacks, or everything, in parts of at most `maxBytes`.
    /// It is encrypted to the devices in `readers`, or else to every server that this replica knows of.
    public func createBundle(
        _ file: URL, since: String? = nil, maxBytes: Int? = nil, readers: [String] = []
    ) async throws -> [URL] {
        let request: Fields = [
            "op": "create_bundle", "file": file.path, "since": since, "max_bytes": maxBytes, "readers": List(readers),
        ]
        let parts: [BundlePart] = try await ask(request).all()
        return parts.map { URL(fileURLWithPath: $0.file) }
    }

    /// Applies bundles, in any order.
    public func applyBundles(_ files: [URL]) async throws {
        _ = try await ask(["op": "apply_bundles", "files": List(files.map { $0.path })])
    }

    private func save(_ writes: [Write]) async throws -> Answer {
        // Rows in two encodings would not compare, and nothing would say so.
        guard writes.allSatisfy({ $0.coder === coder }) else {
            throw BayouError.invalid("a write was made with another coder than the collection's; use Write(coder:)")
        }
        return try await inScope(["op": "write", "writes": List(writes.map { $0.fields })])
    }

    private func ask(_ request: Fields) async throws -> Answer {
        try await node.ask(request.adding(["collection": id]))
    }

    private func inScope(_ request: Fields) async throws -> Answer {
        guard let session else { return try await ask(request.adding(scope())) }
        return try await session.takeTurn { try await ask(request.adding(scope())) }
    }

    private func scope() -> Fields {
        let guarantees: String? = session?.guarantees.map { $0.rawValue }.joined(separator: ",")
        return [
            "committed": isCommitted, "session": session?.token, "guarantees": guarantees,
            "catch_up_ms": catchUp.wholeMilliseconds, "server": server,
        ]
    }
}

private struct Watched<Row: Decodable>: Decodable {
    let rows: [Row]
}

private struct BundlePart: Decodable {
    let file: String
}
