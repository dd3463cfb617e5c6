import Foundation
import Glibc

@testable import Bayou

/// A loopback socket in place of an L2CAP channel.
@MainActor
final class SocketStream: ByteStream {
    let address = "loopback"
    private let socket: Int32

    private init(_ socket: Int32) {
        self.socket = socket
    }

    deinit {
        Glibc.close(socket)
    }

    static func pair() -> (SocketStream, SocketStream) {
        var ends: [Int32] = [0, 0]
        precondition(socketpair(AF_UNIX, Int32(SOCK_STREAM.rawValue), 0, &ends) == 0)
        return (SocketStream(ends[0]), SocketStream(ends[1]))
    }

    static func connect(toLoopbackPort port: UInt16) -> SocketStream {
        let socket = Glibc.socket(AF_INET, Int32(SOCK_STREAM.rawValue), 0)
        var place = sockaddr_in()
        place.sin_family = sa_family_t(AF_INET)
        place.sin_port = port.bigEndian
        place.sin_addr.s_addr = INADDR_LOOPBACK.bigEndian
        let status = withUnsafeBytes(of: place) {
            Glibc.connect(socket, $0.baseAddress?.assumingMemoryBound(to: sockaddr.self), socklen_t($0.count))
        }
        precondition(status == 0)
        return SocketStream(socket)
    }

    func read(upTo capacity: Int) async throws -> [UInt8] {
        try await blocking(on: DispatchQueue(label: "read")) { [socket] in
            var bytes = [UInt8](repeating: 0, count: capacity)
            let count = recv(socket, &bytes, capacity, 0)
            return Array(bytes.prefix(max(count, 0)))
        }
    }

    func write(_ bytes: [UInt8]) async throws -> Bool {
        try await blocking(on: DispatchQueue(label: "write")) { [socket] in
            send(socket, bytes, bytes.count, Int32(MSG_NOSIGNAL)) == bytes.count
        }
    }

    func close() {
        shutdown(socket, Int32(SHUT_RDWR))
    }
}
