import Foundation
import XCTest

// Without `@testable`, as an app sees the package.
import Bayou

private struct Visit: Codable, Equatable {
    let seenAt: Date
    let photo: Data
}

/// Not `Sendable`, as many an app's models are not.
private final class Draft: Codable {
    var text = "before"
}

private let morning = Date(timeIntervalSince1970: 1_801_387_800.25)
private let photo = Data([0, 128, 255])

final class CoderTests: XCTestCase {
    func testDatesAndBytesAreTextThatSorts() async throws {
        try await Fixture.run { t in
            let office = try await t.node().create("office")
            let dates = [-62_135_596_800, -0.5, 0, 951_782_400, 1_801_387_800, 1_801_387_800.25].map(Date.init(timeIntervalSince1970:))
            for date in dates { try await office.put("visits", key: UUID().uuidString, row: Visit(seenAt: date, photo: photo)) }
            same(try await office.query(Visit.self, "SELECT * FROM visits ORDER BY seenAt").map(\.seenAt), dates)
            same(
                try await office.query([String: String].self, "SELECT seenAt, photo FROM visits WHERE seenAt > ?", dates[4]),
                [["seenAt": "2027-01-31T09:30:00.250Z", "photo": "AID/"]])
            await refused(.invalid, "9999") { try await office.put("visits", key: "far", row: ["at": Date(timeIntervalSince1970: 1e12)]) }
        }
    }

    func testWhatRelease1AndOthersWroteIsRead() async throws {
        try await Fixture.run { t in
            let office = try await t.node().create("office")
            @MainActor func read(_ date: JSON, _ bytes: JSON = .string("AID/")) async throws -> Visit? {
                try await office.put("visits", key: "a", row: ["seenAt": date, "photo": bytes])
                return try await office.get(Visit.self, from: "visits", key: "a")
            }
            let signed = JSON.array([0, -128, -1].map(JSON.integer))
            same(try await read(.number(823_080_600.25), signed), Visit(seenAt: morning, photo: photo))
            same(try await read(.string("2027-01-31t04:00:00.25-05:30"))?.seenAt, morning)
            same(try await read(.object(["seconds": .integer(1_801_387_800), "nanos": .integer(250_000_000)]))?.seenAt, morning)
            let local = Calendar(identifier: .gregorian).date(from: DateComponents(year: 2027, month: 1, day: 31, hour: 21, minute: 30))
            for text in ["Jan 31, 2027, 9:30:00 PM", "Jan 31, 2027, 9:30:00\u{202F}PM", "Jan 31, 2027 21:30:00"] {
                same(try await read(.string(text))?.seenAt, local)
            }
            for text in ["2027-02-29T00:00:00Z", "2027-01-31T24:00:00Z", "2027-01-31", "soon"] {
                await refused(.invalid, "RFC 3339") { try await read(.string(text)) }
            }
            await refused(.invalid, "Visit") { try await read(.integer(0), .array([.integer(256)])) }
        }
    }

    func testAnAppBringsItsOwnCoder() async throws {
        try await Fixture.run { t in
            let coder = Coder(
                encoder: { $0.keyEncodingStrategy = .convertToSnakeCase }, decoder: { $0.keyDecodingStrategy = .convertFromSnakeCase })
            let (plain, visit) = (try await t.node().create("office"), Visit(seenAt: morning, photo: photo))
            let office = plain.coded(by: coder)
            try await office.write(Write(coder: coder).put("visits", key: "a", row: visit))
            try await Recorder(office.watch(Visit.self, "SELECT * FROM visits WHERE seen_at = ?", morning)).sees { $0 == [visit] }
            await refused(.invalid, "another coder") { try await office.write(Write().put("visits", key: "b", row: visit)) }
            try await plain.coded(by: .release1).put("old", key: "a", row: ["at": morning])
            same(try await plain.get([String: Double].self, from: "old", key: "a"), ["at": 823_080_600.25])
        }
    }

    /// That this compiles in Swift 6 mode is half of the test.
    func testAnAppOnTheMainActorPassesWhatIsNotSendable() async throws {
        try await Fixture.run { t in
            let (node, draft) = (try await t.node(), Draft())
            let office = try await node.create("office")
            let write = Write().put("drafts", key: "a", row: draft)
            draft.text = "after"
            let saved: [Draft] = try await node.whileAwake {
                try await office.write(write)
                try await office.put("drafts", key: "b", row: draft)
                return try await office.query(Draft.self, "SELECT text FROM drafts")
            }
            same(saved.map(\.text) + [draft.text], ["before", "after", "after"])
        }
    }
}
