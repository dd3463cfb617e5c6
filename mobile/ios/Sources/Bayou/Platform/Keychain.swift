import Foundation
import Security

/// One key in the keychain. It can be read in the background, and never moves to another device.
struct Secret {
    private let service: String
    private let name: String

    static func deviceKey(of name: String) -> Secret { Secret(service: "bayou-device-key", name: name) }
    static func storeKey(of name: String) -> Secret { Secret(service: "bayou-store-key", name: name) }

    private var item: [String: Any] {
        [kSecClass as String: kSecClassGenericPassword, kSecAttrService as String: service, kSecAttrAccount as String: name]
    }

    func find() throws -> Data? {
        var query = item
        query[kSecReturnData as String] = true
        var found: CFTypeRef?
        let status = SecItemCopyMatching(query as CFDictionary, &found)
        if status == errSecSuccess, let key = found as? Data { return key }
        // A locked keychain must not pass for an empty one: a new key could not open the store.
        guard status == errSecItemNotFound else { throw BayouError.failed("the keychain cannot be read: status \(status)") }
        return nil
    }

    func findOrMake() throws -> Data {
        if let key = try find() { return key }
        let key = try Node.generateKey()
        var fresh = item
        fresh[kSecValueData as String] = key
        fresh[kSecAttrAccessible as String] = kSecAttrAccessibleAfterFirstUnlockThisDeviceOnly
        let saved = SecItemAdd(fresh as CFDictionary, nil)
        guard saved == errSecSuccess else { throw BayouError.failed("the keychain cannot be written: status \(saved)") }
        return key
    }
}
