import Foundation
import XCTest

@testable import Bayou
@testable import Support

// As signed numbers they would compare the other way round.
private let small: UInt64 = 0x0102_0304_0506_0708
private let large: UInt64 = 0xF000_0000_0000_0000

@MainActor
private func channel(to other: Rendezvous) -> any ByteStream {
    let (near, far) = SocketStream.pair()
    Task { try await other.accepted(far) }
    return near
}

@MainActor
private func assertSyncing(_ phone: BayouCollection) async throws {
    try await phone.awaitCommit(phone.put("notes", key: "a", row: Note(text: "by radio")).id)
    same(Set(try await phone.status().peers.map(\.transport)), ["bluetooth"])
}

@MainActor
private final class FakeVisit: Visiting {
    private let other: Rendezvous

    init(_ other: Rendezvous) { self.other = other }

    func readBeacon() async throws -> Beacon? { Beacon(psm: 0x80, nonce: other.nonce) }
    func openChannel(_ psm: UInt16) async throws -> any ByteStream { channel(to: other) }
    func end(_ reason: Error) {}
}

final class NearbyTests: XCTestCase {
    func testABeaconIsAVersionALittleEndianPsmAndTheNonce() {
        let bytes = Data([1, 0x81, 0, 1, 2, 3, 4, 5, 6, 7, 8])
        same(Beacon(psm: 0x81, nonce: small).data, bytes)
        same(Beacon.decode(bytes + [9])?.data, bytes)
        XCTAssertNil(Beacon.decode(bytes.prefix(10)))
        XCTAssertNil(Beacon.decode([2] + bytes.dropFirst()))
    }

    func testTheLargerNonceOpensTheChannelIfItDoesNotAdvertiseOrHasWaited() async throws {
        try await Fixture.run { t in
            for (isAdvertising, patience) in [(false, 1000), (true, 0.01)] {
                let (first, second, _, phone) = try await t.pair()
                let opener = Rendezvous(node: second, nonce: large, patienceSeconds: patience)
                Task { try await opener.found(small, isAdvertising: isAdvertising) { channel(to: Rendezvous(node: first, nonce: small)) } }
                try await assertSyncing(phone)
            }
        }
    }

    func testOfTwoChannelsTheOneOpenedByTheSmallerNonceStays() async throws {
        try await Fixture.run { t in
            for isSmallLate in [true, false] {
                let ((first, second, _, phone), gate) = (try await t.pair(), Counter())
                let (low, high) = (Rendezvous(node: first, nonce: small), Rendezvous(node: second, nonce: large))
                @MainActor func dial(_ from: Rendezvous, _ to: Rendezvous, isLate: Bool) -> Task<Void, Error> {
                    Task {
                        try await from.found(to.nonce, isAdvertising: false) {
                            try await until { !isLate || gate.value > 0 }
                            return channel(to: to)
                        }
                    }
                }
                let (bySmall, byLarge) = (dial(low, high, isLate: isSmallLate), dial(high, low, isLate: !isSmallLate))
                try await assertSyncing(phone)
                gate.increment()
                _ = await byLarge.result
                try await assertSyncing(phone)
                bySmall.cancel()
                await high.awaitParting(small)
            }
        }
    }

    func testADnsSdRecordBecomesAddressesThatTheNodeDials() async throws {
        try await Fixture.run { t in
            let (first, second, _, phone) = try await t.pair()
            let port = Int(DnsSd.port(among: try await first.serve(listen: loopback))!)
            func record(_ id: String) -> Data { Data([3] + "a=b".utf8 + [UInt8(3 + id.count)] + "id=\(id)".utf8) }
            func six(_ start: [UInt8]) -> Data { Data([28, 30] + [UInt8](repeating: 0, count: 6) + start + Data(count: 13) + [1]) }
            let sockets = [Data([16, 2, 0, 0, 127, 0, 0, 1]), six([0xfe, 0x80]), six([0, 0]), Data([16, 2])]
            let addresses = DnsSd.addresses(sockets: sockets, port: port, record: record(first.device))
            same(addresses, ["/ip4/127.0.0.1", "/ip6/0:0:0:0:0:0:0:1"].map { "\($0)/tcp/\(port)/p2p/\(first.device)" })
            for wrong in [nil, Data([200, 1]), record(""), record("\(first.device)/p2p-circuit")] {
                same(DnsSd.addresses(sockets: sockets, port: port, record: wrong), [])
            }
            try await second.serve(listen: loopback)
            for address in addresses { try await second.addAddress(address) }
            try await phone.awaitCommit(phone.put("notes", key: "a", row: Note(text: "found")).id)
        }
    }

    func testAPeerWhoseAddressRotatesTakesOneSlot() async throws {
        try await Fixture.run { t in
            let (first, second, _, phone) = try await t.pair()
            let (other, rounds) = (Rendezvous(node: first, nonce: large), Rounds<FakeVisit>(rendezvous: Rendezvous(node: second, nonce: small)))
            var visits = 0
            for _ in 0..<10 {
                rounds.sighted(UUID(), isAdvertising: true) {
                    visits += 1
                    return FakeVisit(other)
                }
                try await assertSyncing(phone)
            }
            same([visits, rounds.visits.count], [10, 1])
            rounds.stop()
        }
    }

    func testAStrangerIsLeftAloneUntilThisNodeJoinsSomething() async throws {
        try await Fixture.run { t in
            let ((first, _, desk, _), node, id) = (try await t.pair(), try await t.node(), UUID())
            let stale = try await desk.grant(node.device)
            try await desk.revoke(node.device)
            _ = try await node.join(certificate: stale)
            let (own, other) = (Rendezvous(node: node, nonce: small), Rendezvous(node: first, nonce: large))
            let rounds = Rounds<FakeVisit>(rendezvous: own, revisitSeconds: 0)
            var visits = 0
            @MainActor func sight() {
                rounds.sighted(id, isAdvertising: true) {
                    visits += 1
                    return FakeVisit(other)
                }
            }
            sight()
            try await until { rounds.visits.isEmpty }
            for _ in 0..<10 {
                _ = try await desk.status()
                sight()
            }
            same([visits, own.isStranger(large) ? 1 : 0], [1, 1])
            let stock = try await node.join(certificate: first.create("stock").grant(node.device))
            try await until {
                sight()
                return visits == 2
            }
            try await assertSyncing(stock)
            rounds.stop()
        }
    }
}
