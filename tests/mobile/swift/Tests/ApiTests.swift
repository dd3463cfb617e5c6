import Foundation
import XCTest

@testable import Bayou

private struct Mixed: Codable, Equatable {
    var text = "é 😀 \0 \"<\\\n"
    var big = Int64.max
    var ratio = 0.1
    var notes = [Note(text: "inner")]
    var none: String?
}

final class ApiTests: XCTestCase {
    func testRowsKeepTheirValues() async throws {
        try await Fixture.run { t in
            let (office, row) = (try await t.node().create("office"), Mixed())
            try await office.put("things", key: "ключ", row: row)
            same(try await office.get(Mixed.self, from: "things", key: "ключ"), row)
            same(try await office.query(Mixed.self, "SELECT * FROM things WHERE big = ? AND text = ?", row.big, row.text), [row])
            same(try await office.get([String: JSON].self, from: "things", key: "ключ")?["big"], .integer(.max))
            same(try await office.query(Mixed.self, "SELECT * FROM things WHERE big = ?", JSON.null), [])
        }
    }

    func testADirectoryIsEncryptedChangesItsKeyAndForgets() async throws {
        try await Fixture.run { t in
            let (directory, keys) = (t.directory(), try [Node.generateKey(), Node.generateKey()])
            var node = try await t.node(in: directory)
            try await node.create("clinic").put("notes", key: "first", row: Note(text: "private"))
            await node.close()
            node = try await t.node(in: directory, storeKey: keys[0])
            same(try await node.collection("clinic")?.status().encrypted, true)
            try await node.setStoreKey(keys[1])
            await node.close()
            await refused(.unauthorized, "wrong store key") { try await t.node(in: directory, storeKey: keys[0]) }
            node = try await t.node(in: directory, storeKey: keys[1])
            same(try await node.collection("clinic")?.get(Note.self, from: "notes", key: "first"), Note(text: "private"))
            await refused(.invalid, "root key") { try await node.forget("clinic") }
            try await node.forget("clinic", force: true)
            same(try await node.collections().count, 0)
        }
    }

    func testEveryKindOfUpdateAndCheckIsSent() async throws {
        try await Fixture.run { t in
            let office = try await t.node().create("office")
            try await office.addIndex("stock", columns: ["n"])
            let receipts = try await office.write(all: [
                Write().put("stock", key: "pens", row: Count(n: 5)).put("stock", key: "ink", row: Count(n: 1)),
                Write().add("stock", key: "pens", field: "n", by: -2).set("stock", key: "pens", fields: ["shelf": 4])
                    .delete("stock", key: "ink").check("SELECT n FROM stock WHERE _key = ?", "pens", expect: [Count(n: 5)]),
                Write().delete("stock", key: "pens").check("SELECT n FROM stock"),
            ])
            same(receipts.map(\.outcome), [.applied, .applied, .conflict])
            same(try await office.receipt(receipts[2].id), receipts[2])
            same(try await office.query([String: Int].self, "SELECT n, shelf FROM stock"), [["n": 3, "shelf": 4]])
        }
    }

    func testConflictsAreRedoneAfterAnUpgradeAndDismissed() async throws {
        try await Fixture.run { t in
            let office = try await t.node().create("office", level: 1)
            let claims = (0..<5).map { Write().put("seats", key: "front", row: Count(n: $0)).check("SELECT n FROM seats") }
            let ids = try await office.write(all: claims).map(\.id)
            try await office.delete("seats", key: "front")
            await refused(.invalid, "upgrade") { try await office.redoAll() }
            same(try await [office.status().level, office.upgrade(), office.status().level], [1, 2, 2])
            same(try await office.redo(ids: [ids[1]]).map(\.outcome), [.applied])
            try await office.dismiss(ids: [ids[2]])
            same(try await office.redoAll().map(\.outcome), [.conflict, .conflict])
            same(try await office.conflicts().map(\.redoes), Array(ids[3...]))
            same(try await office.dismissAll().count, 2)
            await refused(.invalid, "not holding out") { try await office.giveWay() }
        }
    }

    func testADeviceIsRevokedInOneCollectionAndThenInAll() async throws {
        try await Fixture.run { t in
            let (node, lost, office, _) = try await t.pair()
            let stock = try await node.create("stock")
            _ = try await stock.grant(lost.device)
            try await office.revoke(lost.device)
            same(try await node.access(of: lost.device).map(\.name), ["stock"])
            same(try await node.revokeEverywhere(lost.device), [])
            same(try await stock.members().first { $0.device == lost.device }?.state, "revoked")
        }
    }

    func testBadInputIsRefusedByKindAndChangesNothing() async throws {
        try await Fixture.run { t in
            let node = try await t.node()
            let office = try await node.create("office")
            try await office.put("notes", key: "half", row: ["n": 1.5])
            let before = try await office.status().csn
            await refused(.invalid, "SELECT") { try await office.query(Note.self, "DROP TABLE notes") }
            await refused(.invalid, "SELECT") { try await Recorder(office.watch(Note.self, "DROP TABLE notes")).task.value }
            await refused(.invalid, "object") { try await office.put("notes", key: "a", row: 7) }
            await refused(.invalid, "JSON form") { try await office.put("notes", key: "a", row: ["n": Double.nan]) }
            await refused(.invalid, "Count") { try await office.get(Count.self, from: "notes", key: "half") }
            await refused(.invalid, "absent") { try await office.write(Write().merge("absent")) }
            await refused(.invalid, "ticket") { try await node.join(ticket: "nonsense") }
            await refused(.invalid, "zero") { try await node.request(json: "{\"op\": \"id\"}\0 and more") }
            await refused(.invalid, "32") { try await t.node(key: Data(count: 31)) }
            await refused(.notFound, "no row") { try await node.request(json: #"{"op": "get", "table": "notes", "key": "a"}"#) }
            same(try await office.status().csn, before)
            same(try await node.request(json: #"{"op": "tables"}"#), Data(#"{"results":[{"table":"notes"}],"session":null}"#.utf8))
        }
    }

    func testANodeOpensAgainWithTheKeyThatItsHostKept() async throws {
        try await Fixture.run { t in
            let (directory, key) = (t.directory().appendingPathComponent("déjà"), try Node.generateKey())
            let first = try await t.node(in: directory, key: key)
            let id = try await first.create("office").id
            await first.close()
            await refused(.unauthorized, first.device) { try await t.node(in: directory, key: Node.generateKey()) }
            let again = try await t.node(in: directory, key: key)
            same(try await [again.device, again.collection("office")?.id], [first.device, id])
        }
    }

    func testManyTasksLoseNoWrite() async throws {
        try await Fixture.run { t in
            let (office, write) = (try await t.node().create("office"), Write().add("counts", key: "all", field: "n", by: 1))
            let counts = Recorder(office.watch(Count.self, "SELECT n FROM counts"))
            for task in (0..<100).map({ _ in Task.detached { try await office.write(write) } }) { _ = try await task.value }
            try await counts.sees { $0 == [Count(n: 100)] }
        }
    }

    func testAReaderThatFallsBehindOnEventsIsToldSo() async throws {
        try await Fixture.run { t in
            let office = try await t.node().create("office")
            let writes = Array(repeating: Write().put("notes", key: "a", row: Note(text: "")), count: 500)
            for try await event in office.events() {
                if event == .lagged { return }
                try await office.write(all: writes)
            }
            XCTFail("the events ended")
        }
    }

    func testRareAndUnknownEventsFieldsAndErrorsAreDecoded() throws {
        func event(_ json: String) throws -> Event { try Event(json: Data(json.utf8)) }
        same(try event(#"{"event":"snapshot","csn":7,"later":[1,null]}"#), .snapshot(csn: 7))
        same(try event(#"{"event":"novel","device":7}"#), .other(.object(["event": .string("novel"), "device": .integer(7)])))
        same(
            try event(#"{"event":"disconnected","device":"d","error":{"kind":"novel","message":"cut","later":1}}"#),
            .disconnected(device: "d", error: .failed("cut")))
    }
}
