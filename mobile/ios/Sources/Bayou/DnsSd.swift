import Foundation

/// The DNS-SD record by which nodes find each other on a LAN.
enum DnsSd {
    static let idKey = "id"
    /// Apple's numbers, which a `sockaddr` has in its second byte.
    private static let (ipv4, ipv6): (UInt8, UInt8) = (2, 30)

    /// A direct address is /ip4/HOST/tcp/PORT/p2p/ID.
    static func port(among ownAddresses: [String]) -> Int32? {
        ownAddresses.map { $0.split(separator: "/") }.first(where: { $0.count == 6 }).flatMap { Int32($0[3]) }
    }

    /// The multiaddrs in a record, which anyone may have sent.
    static func addresses(sockets: [Data], port: Int, record: Data?) -> [String] {
        guard let record, let id = value(of: idKey, in: record), !id.isEmpty,
            id.allSatisfy({ $0.isASCII && ($0.isLetter || $0.isNumber) })
        else { return [] }
        return sockets.compactMap(host).map { "\($0)/tcp/\(port)/p2p/\(id)" }
    }

    /// Foundation's own reader stops the app if a record is malformed.
    private static func value(of key: String, in record: Data) -> String? {
        var rest = ArraySlice(record)
        while let length = rest.popFirst() {
            let entry = String(decoding: rest.prefix(Int(length)), as: UTF8.self)
            if entry.hasPrefix("\(key)=") { return String(entry.dropFirst(key.count + 1)) }
            rest = rest.dropFirst(Int(length))
        }
        return nil
    }

    /// Reads a `sockaddr`: a length, a family, a port and, for IPv6 after four more bytes, the address.
    private static func host(_ socket: Data) -> String? {
        let bytes = [UInt8](socket)
        if bytes.count >= 8, bytes[1] == ipv4 { return "/ip4/" + bytes[4..<8].map(String.init).joined(separator: ".") }
        guard bytes.count >= 24, bytes[1] == ipv6 else { return nil }
        let groups = stride(from: 8, to: 24, by: 2).map { UInt16(bytes[$0]) << 8 | UInt16(bytes[$0 + 1]) }
        // The node listens on IPv4, so a link-local address adds nothing but failed dials.
        return groups[0] & 0xffc0 == 0xfe80 ? nil : "/ip6/" + groups.map { String($0, radix: 16) }.joined(separator: ":")
    }
}
