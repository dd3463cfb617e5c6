import Foundation

/// What a device publishes over GATT. Read big-endian, nonces compare as their bytes do.
struct Beacon {
    static let service = "3F6B0001-9C1E-4B7A-8D52-B4A70C2E51D9"
    static let characteristic = "3F6B0002-9C1E-4B7A-8D52-B4A70C2E51D9"
    private static let version: UInt8 = 1

    let psm: UInt16
    let nonce: UInt64

    var data: Data {
        let head: [UInt8] = [Beacon.version, UInt8(psm & 0xff), UInt8(psm >> 8)]
        return Data(head + bytes(of: nonce))
    }

    static func decode(_ data: Data) -> Beacon? {
        let all = [UInt8](data)
        guard all.count >= 11, all[0] == version else { return nil }
        return Beacon(psm: UInt16(all[1]) | (UInt16(all[2]) << 8), nonce: number(of: Array(all[3..<11])))
    }
}

private func bytes(of nonce: UInt64) -> [UInt8] {
    withUnsafeBytes(of: nonce.bigEndian) { Array($0) }
}

private func number(of bytes: [UInt8]) -> UInt64 {
    bytes.reduce(UInt64(0)) { ($0 << 8) | UInt64($1) }
}

func pause(seconds: TimeInterval) async throws {
    try await Task.sleep(nanoseconds: UInt64(seconds * 1e9))
}

/// The Bluetooth protocol apart from the radio: who opens a channel, and which of two stays.
@MainActor
final class Rendezvous {
    private static let nonceWaitSeconds: TimeInterval = 10
    private static let strangerSeconds: TimeInterval = 600

    let nonce: UInt64
    private let node: Node
    private let patienceSeconds: TimeInterval
    /// Devices that share no collection with this one, or refuse it: until when, and as of which joining.
    private var strangers: [UInt64: (until: DispatchTime, joinings: Int)] = [:]
    /// By the other device's nonce.
    private var channels: [UInt64: (opener: UInt64, stream: any ByteStream)] = [:]
    private var dialing: Set<UInt64> = []
    private var parting: [UInt64: [CheckedContinuation<Void, Never>]] = [:]

    init(node: Node, nonce: UInt64 = .random(in: .min ... .max), patienceSeconds: TimeInterval = 5) {
        self.node = node
        self.nonce = nonce
        self.patienceSeconds = patienceSeconds
    }

    /// Whether a device is not worth dialling. It is still answered.
    func isStranger(_ peer: UInt64) -> Bool {
        strangers = strangers.filter { $0.value.until > .now() && $0.value.joinings == node.joinings.value }
        return strangers[peer] != nil
    }

    /// Opens a channel to a device that was found, unless that device does. Returns once there is none of ours.
    func found(_ peer: UInt64, isAdvertising: Bool, dial: @MainActor () async throws -> any ByteStream) async throws {
        if isStranger(peer) { return }
        if isAdvertising && nonce > peer && channels[peer] == nil { try await pause(seconds: patienceSeconds) }
        guard peer != nonce, channels[peer] == nil, !isStranger(peer), dialing.insert(peer).inserted else { return }
        defer { dialing.remove(peer) }
        let stream = try await dial()
        defer { stream.close() }
        let isOpen = try await stream.write(bytes(of: nonce))
        if isOpen { try await run(stream, peer: peer, opener: nonce) }
    }

    /// Serves a channel that another device opened, until it ends.
    func accepted(_ stream: any ByteStream) async throws {
        defer { stream.close() }
        let timer = Task {
            try await pause(seconds: Rendezvous.nonceWaitSeconds)
            stream.close()
        }
        defer { timer.cancel() }
        var first: [UInt8] = []
        while first.count < 8 {
            let more = try await stream.read(upTo: 8 - first.count)
            if more.isEmpty { return }
            first += more
        }
        timer.cancel()
        try await run(stream, peer: number(of: first), opener: number(of: first))
    }

    /// Waits until no channel leads to this device.
    func awaitParting(_ peer: UInt64) async {
        guard channels[peer] != nil else { return }
        await withCheckedContinuation { (waiter: CheckedContinuation<Void, Never>) in
            parting[peer, default: []].append(waiter)
        }
    }

    func closeAll() {
        for channel in channels.values { channel.stream.close() }
    }

    private func run(_ stream: any ByteStream, peer: UInt64, opener: UInt64) async throws {
        if let rival = channels[peer] {
            // A device opens a second channel only if it has lost the first, so of equals the newer stays.
            if rival.opener < opener { return }
            rival.stream.close()
        }
        channels[peer] = (opener: opener, stream: stream)
        defer {
            if channels[peer]?.stream === stream {
                channels[peer] = nil
                for waiter in parting.removeValue(forKey: peer) ?? [] { waiter.resume() }
            }
        }
        let joinings = node.joinings.value
        do {
            try await node.pump(stream, options: ["dialer": opener != peer, "bluetooth": true, "address": stream.address])
        } catch let error as BayouError where error.kind == .unauthorized {
            strangers[peer] = (.now() + Rendezvous.strangerSeconds, joinings)
            throw error
        }
    }
}
