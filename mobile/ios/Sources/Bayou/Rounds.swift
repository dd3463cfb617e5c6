import Foundation

/// A Bluetooth connection to one device.
@MainActor
protocol Visiting: AnyObject, Sendable {
    /// Connects first. Gives nil for a device that does not speak this version of the protocol.
    func readBeacon() async throws -> Beacon?
    func openChannel(_ psm: UInt16) async throws -> any ByteStream
    /// Disconnects, and fails the step under way and every later one.
    func end(_ reason: Error)
}

/// Decides which of the devices that a scan reports are visited, and for how long.
@MainActor
final class Rounds<Visit: Visiting> {
    /// Controllers hold only a few connections.
    static var slots: Int { 4 }
    /// How many of the usual pauses a device of another version gets.
    private static var pausesForOtherVersions: Double { 40 }

    private(set) var visits: [UUID: Visit] = [:]
    private let rendezvous: Rendezvous
    private let revisitSeconds: TimeInterval
    /// Also holds those that have ended, until their device may be visited again.
    private var tasks: [UUID: Task<Void, Never>] = [:]
    /// The nonces of the devices that a visit stays connected to. A device's address, and so its id, rotates.
    private var met: Set<UInt64> = []

    init(rendezvous: Rendezvous, revisitSeconds: TimeInterval = 15) {
        self.rendezvous = rendezvous
        self.revisitSeconds = revisitSeconds
    }

    func sighted(_ id: UUID, isAdvertising: Bool, visit make: () -> Visit) {
        guard tasks[id] == nil, visits.count < Rounds.slots else { return }
        let visit = make()
        visits[id] = visit
        tasks[id] = Task {
            let beacon = await Result { try await visit.readBeacon() }
            if case .success(let beacon?) = beacon { await meet(beacon, by: visit, isAdvertising: isAdvertising) }
            visit.end(CancellationError())
            visits[id] = nil
            try? await rest(after: beacon)
            tasks[id] = nil
        }
    }

    func stop() {
        for task in tasks.values { task.cancel() }
        for visit in visits.values { visit.end(CancellationError()) }
    }

    /// Stays connected while any channel leads to the device, since one that it opened may share the connection.
    private func meet(_ beacon: Beacon, by visit: Visit, isAdvertising: Bool) async {
        guard met.insert(beacon.nonce).inserted else { return }
        defer { met.remove(beacon.nonce) }
        do {
            try await rendezvous.found(beacon.nonce, isAdvertising: isAdvertising) { try await visit.openChannel(beacon.psm) }
        } catch {
            report("a Bluetooth link", error)
        }
        await rendezvous.awaitParting(beacon.nonce)
    }

    private func rest(after reading: Result<Beacon?, Error>) async throws {
        switch reading {
        case .failure(let error):
            report("reading a beacon", error)
            try await pause(seconds: revisitSeconds)
        case .success(nil):
            try await pause(seconds: revisitSeconds * Rounds.pausesForOtherVersions)
        case .success(let beacon?):
            repeat {
                try await pause(seconds: revisitSeconds)
            } while met.contains(beacon.nonce) || rendezvous.isStranger(beacon.nonce)
        }
    }
}

extension Result where Success: Sendable, Failure == Error {
    @MainActor
    fileprivate init(_ work: @MainActor () async throws -> Success) async {
        do { self = .success(try await work()) } catch { self = .failure(error) }
    }
}
