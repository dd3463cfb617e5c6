import CoreBluetooth

/// Links the node to devices in Bluetooth LE range, over L2CAP channels.
@MainActor
final class BluetoothLinks: NSObject, @preconcurrency CBCentralManagerDelegate, @preconcurrency CBPeripheralManagerDelegate {
    private let rendezvous: Rendezvous
    private let rounds: Rounds<Visit>
    private var scanner: CBCentralManager?
    private var advertiser: CBPeripheralManager?
    private var psm: CBL2CAPPSM?
    private var accepted: Set<StreamPair> = []

    init(node: Node) {
        rendezvous = Rendezvous(node: node)
        rounds = Rounds(rendezvous: rendezvous)
        super.init()
        // This runs at each return to the app, and each would bring an alert while Bluetooth is off.
        let options: [String: Any] = [CBCentralManagerOptionShowPowerAlertKey: false]
        // With no queue, both call back on the main one.
        scanner = CBCentralManager(delegate: self, queue: nil, options: options)
        advertiser = CBPeripheralManager(delegate: self, queue: nil)
    }

    func stop() {
        if let scanner, scanner.state == .poweredOn { scanner.stopScan() }
        if let advertiser, advertiser.state == .poweredOn {
            advertiser.stopAdvertising()
            advertiser.removeAllServices()
            if let psm { advertiser.unpublishL2CAPChannel(psm) }
        }
        scanner?.delegate = nil
        advertiser?.delegate = nil
        rounds.stop()
        for stream in accepted { stream.close() }
        rendezvous.closeAll()
    }

    // MARK: Being found

    func peripheralManagerDidUpdateState(_ peripheral: CBPeripheralManager) {
        guard peripheral.state == .poweredOn else { return }
        peripheral.removeAllServices()
        peripheral.publishL2CAPChannel(withEncryption: false)
    }

    func peripheralManager(_ peripheral: CBPeripheralManager, didPublishL2CAPChannel PSM: CBL2CAPPSM, error: Error?) {
        if let error { return report("publishing a channel", error) }
        psm = PSM
        let beacon = CBMutableCharacteristic(
            type: CBUUID(string: Beacon.characteristic), properties: .read,
            value: Beacon(psm: PSM, nonce: rendezvous.nonce).data, permissions: .readable
        )
        let service = CBMutableService(type: CBUUID(string: Beacon.service), primary: true)
        service.characteristics = [beacon]
        peripheral.add(service)
    }

    func peripheralManager(_ peripheral: CBPeripheralManager, didAdd service: CBService, error: Error?) {
        if let error { return report("adding the GATT service", error) }
        peripheral.startAdvertising([CBAdvertisementDataServiceUUIDsKey: [service.uuid]])
    }

    func peripheralManagerDidStartAdvertising(_ peripheral: CBPeripheralManager, error: Error?) {
        if let error { report("advertising", error) }
    }

    func peripheralManager(_ peripheral: CBPeripheralManager, didOpen channel: CBL2CAPChannel?, error: Error?) {
        if let error { return report("accepting a channel", error) }
        guard let channel, accepted.count < Rounds<Visit>.slots else { return }
        let stream = StreamPair(channel: channel)
        accepted.insert(stream)
        Task {
            do { try await rendezvous.accepted(stream) } catch { report("a Bluetooth link", error) }
            accepted.remove(stream)
        }
    }

    // MARK: Finding

    func centralManagerDidUpdateState(_ central: CBCentralManager) {
        guard central.state == .poweredOn else {
            for visit in rounds.visits.values { visit.end(BayouError.failed("Bluetooth is off")) }
            return
        }
        // Without duplicates, a device whose link broke would never be reported again.
        let options: [String: Any] = [CBCentralManagerScanOptionAllowDuplicatesKey: true]
        central.scanForPeripherals(withServices: [CBUUID(string: Beacon.service)], options: options)
    }

    func centralManager(
        _ central: CBCentralManager, didDiscover peripheral: CBPeripheral, advertisementData: [String: Any],
        rssi RSSI: NSNumber
    ) {
        rounds.sighted(peripheral.identifier, isAdvertising: advertiser?.isAdvertising == true) {
            Visit(peripheral: peripheral, central: central)
        }
    }

    func centralManager(_ central: CBCentralManager, didConnect peripheral: CBPeripheral) {
        rounds.visits[peripheral.identifier]?.finishStep(nil)
    }

    func centralManager(_ central: CBCentralManager, didFailToConnect peripheral: CBPeripheral, error: Error?) {
        rounds.visits[peripheral.identifier]?.end(error ?? BayouError.failed("connecting failed"))
    }

    func centralManager(_ central: CBCentralManager, didDisconnectPeripheral peripheral: CBPeripheral, error: Error?) {
        rounds.visits[peripheral.identifier]?.end(error ?? BayouError.failed("the device left"))
    }
}

extension StreamPair {
    convenience init(channel: CBL2CAPChannel) {
        let address = channel.peer?.identifier.uuidString ?? ""
        self.init(input: channel.inputStream, output: channel.outputStream, address: address, owner: channel)
    }
}
