// The Swift side of the Kotlin test "three platforms": Peer DIRECTORY TICKET SERVER PORT NONCE
// It syncs with `bayou serve` at SERVER, and then twice with the Kotlin node at the loopback PORT.
import Foundation

@testable import Bayou
@testable import Support

struct Inner: Codable, Equatable {
    let text: String
}

struct Everything: Codable, Equatable {
    var text = "é 😀 \0 \"</\\\n"
    var big = Int64.max
    var small = Int64.min
    var ratio = 0.1
    var whole = 2.0
    var flag = true
    var none: String?
    var list = [Inner(text: "a"), Inner(text: "")]
    var map = ["ключ": 1]
    var date = Date(timeIntervalSince1970: 1_801_387_800.25)
    var ancient = Date(timeIntervalSince1970: -30_000_000_000)
    var bytes = Data([0, 127, 128, 255, 251])
    var large = Data((0..<200_000).map { UInt8(truncatingIfNeeded: $0 &* $0 / 7) })
}

@MainActor
func awaitRow(_ key: String, in shared: BayouCollection) async throws {
    for try await rows in shared.watch(Everything.self, "SELECT * FROM things WHERE _key = ?", key) where !rows.isEmpty {
        precondition(rows == [Everything()], "the row \(key) has other values")
        return
    }
}

let arguments = CommandLine.arguments
let home = URL(fileURLWithPath: arguments[1])
let (port, kotlinNonce) = (UInt16(arguments[4])!, UInt64(arguments[5])!)
let node = try await Node.open(directory: home.appendingPathComponent("data"), cacheDirectory: home)
let shared = try await node.join(ticket: arguments[2])
try await shared.put("things", key: "swift tcp", row: Everything())
try await shared.sync(with: arguments[3])
try await awaitRow("kotlin tcp", in: shared)
try await awaitRow("command line", in: shared)

for round in ["dialing", "answering"] {
    try await shared.put("things", key: "swift \(round)", row: Everything())
    let (rendezvous, stream) = (Rendezvous(node: node, nonce: 1), SocketStream.connect(toLoopbackPort: port))
    let link = Task {
        if round == "dialing" {
            try await rendezvous.found(kotlinNonce, isAdvertising: true) { stream }
        } else {
            try await rendezvous.accepted(stream)
        }
    }
    try await awaitRow("kotlin \(round)", in: shared)
    try await shared.put("seen", key: round, row: Inner(text: round))
    // The Kotlin side hangs up once it has that row.
    _ = await link.result
}
await node.close()
