import Foundation
import XCTest

@testable import Bayou
@testable import Sample
@testable import Support

private let notes = "SELECT text FROM notes"

final class SyncTests: XCTestCase {
    func testJoinsBayouServeSeesACommitAndSyncsAgainAfterASuspension() async throws {
        try await Fixture.run { t in
            let desk = t.directory()
            try await t.bayou(in: desk, "init", "office")
            try await t.bayou(in: desk, "put", "notes", "a", #"{"text": "desk"}"#)
            let address = try await t.bayou(in: desk, "serve", "--listen", loopback[0], "--no-mdns", "--passive")["listen"]!.text
            let phone = try await t.node()
            let office = try await phone.join(ticket: t.bayou(in: desk, "invite")["ticket"]!.text)
            let (committed, events) = (Recorder(office.committed.watch(Note.self, notes)), Recorder(office.events()))
            try await events.sees { $0 == .listening }

            let receipt = try await office.put("notes", key: "b", row: Note(text: "phone"))
            same(try await office.committed.get(Note.self, from: "notes", key: "b"), nil)
            try await phone.serve(listen: loopback, peers: [address])
            try await committed.sees { $0.map(\.text) == ["desk", "phone"] }
            try await events.sees { if case .written(let it) = $0 { it.id == receipt.id && it.isCommitted } else { false } }

            try await phone.suspend()
            await refused(.failed, "suspended") { try await office.status() }
            try await t.bayou(in: desk, "put", "notes", "c", #"{"text": "while it slept"}"#)
            try await phone.resume()
            try await committed.sees { $0.last?.text == "while it slept" }
            same(try await office.status().peers.map(\.transport), ["tcp"])
        }
    }

    func testTheSampleMovesADoubleBookingAndRefusesOneWithNoHourLeft() async throws {
        try await Fixture.run { t in
            let (first, second) = try await (t.node(), t.node())
            let (desk, phone) = (Room { first }, Room { second })
            let address = try await first.serve(listen: loopback)[0]
            desk.create()
            try await until { desk.collection != nil }
            desk.invite { phone.join(ticket: $0) }
            try await until { phone.collection != nil }
            desk.book(title: "staff", hour: 16)
            for (count, title) in [(1, "budget"), (2, "review")] {
                phone.book(title: title, hour: 16)
                try await until { phone.tentative.count == count && desk.committed.count == 1 }
            }
            same(phone.tentative.map(\.hour), [16, 17])
            try await phone.collection?.sync(with: address)
            try await until { phone.committed.map(\.title) == ["staff", "budget"] && phone.tentative.isEmpty && !phone.refused.isEmpty }
            same(phone.refused.map { $0.reason?.contains("no later hour is free for review") }, [true])
            same([desk.problem, phone.problem], [nil, nil])
        }
    }

    func testTheSampleSaysSoIfTheKeychainIsLocked() async throws {
        try await Fixture.run { _ in
            let room = Room()
            try await until { room.problem != nil }
            same(room.problem?.contains("the keychain cannot be read"), true)
        }
    }

    func testASessionIsRefusedByAReplicaThatIsBehindIt() async throws {
        try await Fixture.run { t in
            let ((first, _, desk, phone), session) = (try await t.pair(), Session())
            let puts = (0..<20).map { n in Task { try await phone.inSession(session).put("notes", key: "\(n)", row: Note(text: "")) } }
            for put in puts { _ = try await put.value }
            let moved = desk.inSession(Session(token: session.token))
            await refused(.behind, "session") { try await moved.get(Note.self, from: "notes", key: "0") }
            await refused(.behind, "session") { try await moved.delete("notes", key: "0") }
            await refused(.behind, "session") { try await Recorder(moved.watch(Note.self, notes)).task.value }
            same(try await desk.inSession(Session(token: session.token, guarantees: [])).query(Note.self, notes), [])
            let patient = Task { try await desk.inSession(session, catchUp: 30).query(Note.self, notes) }
            try await phone.sync(with: first.serve(listen: loopback)[0])
            same(try await patient.value.count, 20)
        }
    }

    func testAFailureStillGivesTheSessionsToken() async throws {
        try await Fixture.run { t in
            let ((_, second, desk, phone), session) = (try await t.pair(), Session())
            try await phone.put("notes", key: "a", row: Note(text: "only here"))
            await refused(.notFound, "no row") {
                try await session.takeTurn { @Sendable in try await second.ask(["op": "get", "table": "notes", "key": "b", "session": ""]) }
            }
            await refused(.behind, "session") { try await desk.inSession(session).query(Note.self, notes) }
        }
    }

    func testAClientWorksThroughAServerUntilItIsRevoked() async throws {
        try await Fixture.run { t in
            let terms = Terms(name: "kiosk", rights: [.read, .write], expiresIn: 86_400)
            let (first, second, desk, client) = try await t.pair(terms)
            let kiosk = client.through(try await first.serve(listen: loopback)[0])
            same(try await kiosk.awaitCommit(kiosk.put("notes", key: "a", row: Note(text: "hello")).id).isCommitted, true)
            same(try await kiosk.get(Note.self, from: "notes", key: "a"), Note(text: "hello"))
            same(try await desk.members().first { $0.name == "kiosk" }?.rights, terms.rights)
            try await desk.revoke(second.device)
            await refused(.unauthorized, "revoked") { try await kiosk.put("notes", key: "b", row: Note(text: "again")) }
        }
    }

    func testALinkSyncsIsToldOfAndEndsWithASuspension() async throws {
        try await Fixture.run { t in
            let ((first, second, desk, phone), (near, far)) = (try await t.pair(), SocketStream.pair())
            let (log, events) = (Recorder(Node.log()), Recorder(desk.events(writes: false)))
            try await events.sees { $0 == .listening }
            let dialing = Task { try await second.pump(near, options: ["dialer": true, "fast": true]) }
            let accepting = Task { try await first.pump(far, options: ["dialer": false, "fast": true]) }
            let large = Note(text: (0..<40_000).map { "\($0 &* 2_654_435_761 % 1_000_003)" }.joined())
            try await phone.awaitCommit(phone.put("notes", key: "large", row: large).id)
            same(try await desk.get(Note.self, from: "notes", key: "large"), large)
            try await events.sees { $0 == .connected(device: second.device) }
            same(try await log.sees { $0.message.contains("peer connected") }.level, .info)
            log.task.cancel()
            try await second.suspend()
            _ = await (dialing.result, accepting.result)
            try await events.sees { if case .disconnected(second.device, _) = $0 { true } else { false } }
        }
    }

    func testALinkThatCarriesGarbageFailsAndClosesItsStream() async throws {
        try await Fixture.run { t in
            let (near, far) = SocketStream.pair()
            _ = try await far.write([0, 3, 1, 2, 3])
            await refused(.failed, "handshake") { try await t.node().pump(near, options: ["dialer": false]) }
            same(try await far.read(upTo: 1), [])
        }
    }

    func testSyncNowWakesASuspendedNodeAndSuspendsItAgain() async throws {
        try await Fixture.run { t in
            let (first, second, desk, phone) = try await t.pair()
            try await second.serve(listen: loopback, peers: first.serve(listen: loopback))
            try await second.suspend()
            try await desk.put("notes", key: "a", row: Note(text: "news"))
            same(try await second.syncNow(limit: 30), 1)
            await refused(.failed, "suspended") { try await phone.status() }
            await first.close()
            same(try await second.whileAwake { try await phone.query(Note.self, notes) }, [Note(text: "news")])
        }
    }

    func testARecoveryPhraseBringsCommitsBackAfterTheFounderIsLost() async throws {
        try await Fixture.run { t in
            let (lost, survivor, desk, phone) = try await t.pair()
            let phrase = try await desk.exportRootKey()
            try await phone.sync(with: lost.serve(listen: loopback)[0])
            await lost.close()
            let waiting = try await phone.put("notes", key: "a", row: Note(text: "waits"))
            await refused(.notFound, "root key") { try await phone.exportRootKey() }
            await refused(.unauthorized, "not the root key") { try await phone.importRootKey(survivor.generateRootKey()) }

            let reinstalled = try await t.node()
            let office = try await reinstalled.join("office", rootKey: phrase)
            await refused(.invalid, "sync") { try await office.takeOver() }
            let address = try await survivor.serve(listen: loopback)[0]
            try await office.sync(with: address)
            try await office.takeOver()
            try await office.revoke(lost.device)
            try await office.sync(with: address)
            same(try await phone.receipt(waiting.id).isCommitted, true)

            try await phone.importRootKey(phrase.uppercased())
            try await office.retire(through: address)
            same(try await phone.status().primary, true)
            same(try await phone.exportRootKey(), phrase)
        }
    }

    func testACollectionIsMadeUnderAGivenKeyAndHandedOver() async throws {
        try await Fixture.run { t in
            let (first, second) = try await (t.node(), t.node())
            let phrase = try await first.generateRootKey()
            let desk = try await first.create("office", rootKey: phrase)
            await refused(.notFound, "root key") { try await desk.exportRootKey() }
            let phone = try await second.join(certificate: desk.grant(second.device))
            let address = try await first.serve(listen: loopback)[0]
            try await phone.sync(with: address)
            try await desk.handOver(to: second.device)
            try await phone.sync(with: address)
            same(try await [desk.status().primary, phone.status().primary], [false, true])
            try await desk.takeOver(rootKey: phrase)
            same(try await desk.status().primary, true)
        }
    }
}
