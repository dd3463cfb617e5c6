// Apple's delegate methods are optional. Here they are required, so that a misspelt one does not compile.
@_exported import Foundation

public typealias CBL2CAPPSM = UInt16

public let CBCentralManagerOptionShowPowerAlertKey = "showPowerAlert"
public let CBCentralManagerScanOptionAllowDuplicatesKey = "allowDuplicates"
public let CBAdvertisementDataServiceUUIDsKey = "serviceUUIDs"

public enum CBManagerState: Sendable { case unknown, resetting, unsupported, unauthorized, poweredOff, poweredOn }
public enum CBCharacteristicProperties { case read }
public enum CBAttributePermissions { case readable }

public final class CBUUID: NSObject {
    public init(string: String) {}
}

public class CBPeer: NSObject {
    public let identifier = UUID()
}

public class CBAttribute: NSObject {
    public let uuid: CBUUID

    init(uuid: CBUUID) { self.uuid = uuid }
}

public class CBCharacteristic: CBAttribute {
    public var value: Data? { nil }
}

public final class CBMutableCharacteristic: CBCharacteristic {
    public init(type: CBUUID, properties: CBCharacteristicProperties, value: Data?, permissions: CBAttributePermissions) {
        super.init(uuid: type)
    }
}

public class CBService: CBAttribute {
    public var characteristics: [CBCharacteristic]?
}

public final class CBMutableService: CBService {
    public init(type: CBUUID, primary: Bool) { super.init(uuid: type) }
}

public final class CBL2CAPChannel: NSObject {
    public var peer: CBPeer! { nil }
    public var inputStream: InputStream! { nil }
    public var outputStream: OutputStream! { nil }
}

public class CBManager: NSObject {
    public var state: CBManagerState { .unsupported }
}

public protocol CBCentralManagerDelegate: AnyObject {
    func centralManagerDidUpdateState(_ central: CBCentralManager)
    func centralManager(
        _ central: CBCentralManager, didDiscover peripheral: CBPeripheral, advertisementData: [String: Any], rssi RSSI: NSNumber)
    func centralManager(_ central: CBCentralManager, didConnect peripheral: CBPeripheral)
    func centralManager(_ central: CBCentralManager, didFailToConnect peripheral: CBPeripheral, error: Error?)
    func centralManager(_ central: CBCentralManager, didDisconnectPeripheral peripheral: CBPeripheral, error: Error?)
}

public final class CBCentralManager: CBManager {
    public weak var delegate: (any CBCentralManagerDelegate)?

    public init(delegate: (any CBCentralManagerDelegate)?, queue: DispatchQueue?, options: [String: Any]? = nil) {}

    public func scanForPeripherals(withServices serviceUUIDs: [CBUUID]?, options: [String: Any]? = nil) {}
    public func stopScan() {}
    public func connect(_ peripheral: CBPeripheral, options: [String: Any]? = nil) {}
    public func cancelPeripheralConnection(_ peripheral: CBPeripheral) {}
}

public protocol CBPeripheralDelegate: AnyObject {
    func peripheral(_ peripheral: CBPeripheral, didDiscoverServices error: Error?)
    func peripheral(_ peripheral: CBPeripheral, didDiscoverCharacteristicsFor service: CBService, error: Error?)
    func peripheral(_ peripheral: CBPeripheral, didUpdateValueFor characteristic: CBCharacteristic, error: Error?)
    func peripheral(_ peripheral: CBPeripheral, didOpen channel: CBL2CAPChannel?, error: Error?)
}

public final class CBPeripheral: CBPeer {
    public weak var delegate: (any CBPeripheralDelegate)?
    public var services: [CBService]? { nil }

    public func discoverServices(_ serviceUUIDs: [CBUUID]?) {}
    public func discoverCharacteristics(_ characteristicUUIDs: [CBUUID]?, for service: CBService) {}
    public func readValue(for characteristic: CBCharacteristic) {}
    public func openL2CAPChannel(_ PSM: CBL2CAPPSM) {}
}

public protocol CBPeripheralManagerDelegate: AnyObject {
    func peripheralManagerDidUpdateState(_ peripheral: CBPeripheralManager)
    func peripheralManagerDidStartAdvertising(_ peripheral: CBPeripheralManager, error: Error?)
    func peripheralManager(_ peripheral: CBPeripheralManager, didPublishL2CAPChannel PSM: CBL2CAPPSM, error: Error?)
    func peripheralManager(_ peripheral: CBPeripheralManager, didAdd service: CBService, error: Error?)
    func peripheralManager(_ peripheral: CBPeripheralManager, didOpen channel: CBL2CAPChannel?, error: Error?)
}

public final class CBPeripheralManager: CBManager {
    public weak var delegate: (any CBPeripheralManagerDelegate)?
    public var isAdvertising: Bool { false }

    public init(delegate: (any CBPeripheralManagerDelegate)?, queue: DispatchQueue?) {}

    public func add(_ service: CBMutableService) {}
    public func removeAllServices() {}
    public func startAdvertising(_ advertisementData: [String: Any]?) {}
    public func stopAdvertising() {}
    public func publishL2CAPChannel(withEncryption encryptionRequired: Bool) {}
    public func unpublishL2CAPChannel(_ PSM: CBL2CAPPSM) {}
}
