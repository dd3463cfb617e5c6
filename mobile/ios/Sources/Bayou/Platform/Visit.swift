import CoreBluetooth

/// A connection to one device, with Core Bluetooth's callbacks as `async` steps.
@MainActor
final class Visit: NSObject, Visiting, @preconcurrency CBPeripheralDelegate {
    /// Core Bluetooth never gives up on connecting by itself.
    private static let stepSeconds: TimeInterval = 20

    private let remote: CBPeripheral
    private let central: CBCentralManager
    private var pending: CheckedContinuation<Void, Error>?
    private var ending: Error?
    private var opened: CBL2CAPChannel?

    init(peripheral: CBPeripheral, central: CBCentralManager) {
        self.remote = peripheral
        self.central = central
        super.init()
        peripheral.delegate = self
    }

    func readBeacon() async throws -> Beacon? {
        let serviceID = CBUUID(string: Beacon.service)
        let beaconID = CBUUID(string: Beacon.characteristic)
        // An iPhone that has just gone to the background has taken its service away, and may soon be back.
        let missing = BayouError.failed("the device has no beacon")
        try await step { central.connect(remote, options: nil) }
        try await step { remote.discoverServices([serviceID]) }
        guard let service = remote.services?.first(where: { $0.uuid == serviceID }) else { throw missing }
        try await step { remote.discoverCharacteristics([beaconID], for: service) }
        guard let characteristic = service.characteristics?.first(where: { $0.uuid == beaconID }) else { throw missing }
        try await step { remote.readValue(for: characteristic) }
        guard let value = characteristic.value else { throw missing }
        return Beacon.decode(value)
    }

    func openChannel(_ psm: CBL2CAPPSM) async throws -> any ByteStream {
        try await step { remote.openL2CAPChannel(psm) }
        guard let channel = opened else { throw BayouError.failed("no channel was opened") }
        opened = nil
        return StreamPair(channel: channel)
    }

    func end(_ reason: Error) {
        guard ending == nil else { return }
        ending = reason
        if central.state == .poweredOn { central.cancelPeripheralConnection(remote) }
        finishStep(reason)
    }

    func finishStep(_ error: Error?) {
        let waiting = pending
        pending = nil
        if let error { waiting?.resume(throwing: error) } else { waiting?.resume() }
    }

    func peripheral(_ peripheral: CBPeripheral, didDiscoverServices error: Error?) {
        finishStep(error)
    }

    func peripheral(_ peripheral: CBPeripheral, didDiscoverCharacteristicsFor service: CBService, error: Error?) {
        finishStep(error)
    }

    func peripheral(_ peripheral: CBPeripheral, didUpdateValueFor characteristic: CBCharacteristic, error: Error?) {
        finishStep(error)
    }

    func peripheral(_ peripheral: CBPeripheral, didOpen channel: CBL2CAPChannel?, error: Error?) {
        opened = channel
        finishStep(error)
    }

    private func step(_ begin: () -> Void) async throws {
        if let ending { throw ending }
        let timer = Task {
            try await pause(seconds: Visit.stepSeconds)
            try Task.checkCancellation()
            self.end(BayouError.failed("the device did not answer"))
        }
        defer { timer.cancel() }
        try await withCheckedThrowingContinuation { (continuation: CheckedContinuation<Void, Error>) in
            pending = continuation
            begin()
        }
    }
}
