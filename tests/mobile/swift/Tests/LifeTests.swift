import CBayou
import Foundation
import XCTest

@testable import Bayou

private let notes = "SELECT text FROM notes"

@MainActor
private final class FakeAllowance: Allowance {
    var expire: (@MainActor @Sendable () -> Void)?

    func begin(expired: @escaping @MainActor @Sendable () -> Void) -> Bool {
        expire = expired
        return true
    }

    func end() { expire = nil }
}

/// Holds a node awake until it is cancelled.
@MainActor
private func hold(_ node: Node) async throws -> Task<Void, Error> {
    let isHolding = Counter()
    let task = Task {
        try await node.whileAwake {
            isHolding.increment()
            try await pause(seconds: 1000)
        }
    }
    try await until { isHolding.value > 0 }
    return task
}

final class LifeTests: XCTestCase {
    func testFeedsAndWaitsForCommitsOutlastASuspension() async throws {
        try await Fixture.run { t in
            let (first, second, _, phone) = try await t.pair()
            let receipt = try await phone.put("notes", key: "a", row: Note(text: "early"))
            let early = Task { try await phone.awaitCommit(receipt.id) }
            try await second.suspend()
            let (late, rows) = (Task { try await phone.awaitCommit(receipt.id) }, Recorder(phone.watch(Note.self, notes)))
            await refused(.failed, "suspended") { try await phone.status() }
            try await second.resume()
            try await rows.sees { $0 == [Note(text: "early")] }
            try await phone.sync(with: first.serve(listen: loopback)[0])
            same(try await [early.value.isCommitted, late.value.isCommitted], [true, true])
        }
    }

    func testARequestWaitsForAResumptionThatHasBegun() async throws {
        try await Fixture.run { t in
            let (node, _, office, _) = try await t.pair()
            try await node.suspend()
            node.life.changeSoon { $0.suspension = false }
            same(try await office.query(Note.self, notes), [])
        }
    }

    func testAResumptionThatFailedCanBeTriedAgain() async throws {
        try await Fixture.run { t in
            let directory = t.directory()
            let node = try await t.node(in: directory)
            try await node.suspend()
            let squatter = try await t.node(in: directory)
            await refused(.failed, "already open") { try await node.resume() }
            await squatter.close()
            try await node.resume()
            same(try await node.collections().count, 0)
        }
    }

    /// Threads cannot be counted here, since Dispatch's take the name of whichever thread made them.
    func testCancellingATaskEndsItsRequest() async throws {
        try await Fixture.run { t in
            let (_, node, _, phone) = try await t.pair()
            let receipt = try await phone.put("notes", key: "a", row: Note(text: "never committed"))
            let (waiting, rows) = (Task { try await phone.awaitCommit(receipt.id) }, Recorder(phone.watch(Note.self, notes)))
            try await rows.sees { $0.count == 1 }
            waiting.cancel()
            rows.task.cancel()
            await refused(.failed, "Cancellation") { try await waiting.value }
            try await rows.task.value

            // The context is released only once `bayou_cancel` has returned.
            weak var context: AnyObject?
            let outputs = startTask(.unbounded) {
                context = Unmanaged<AnyObject>.fromOpaque($1).takeUnretainedValue()
                return bayou_start(node.handle, #"{"op": "events"}"#, $0, $1, $2)
            }
            let reading = Task { for try await _ in outputs {} }
            XCTAssertNotNil(context)
            reading.cancel()
            try await until { context == nil }
        }
    }

    func testClosingEndsEveryFeedEvenFromWithinOne() async throws {
        try await Fixture.run { t in
            let (node, _, office, _) = try await t.pair()
            let events = Recorder(office.events())
            try await events.sees { $0 == .listening }
            for try await _ in office.watch(Note.self, notes) { await node.close() }
            try await events.task.value
            await refused(.invalid, "not an open node") { try await office.status() }
        }
    }

    func testTheAllowanceLastsUntilWorkThatHoldsTheNodeAwakeIsDone() async throws {
        try await Fixture.run { t in
            let ((node, _, office, _), allowance) = (try await t.pair(), FakeAllowance())
            let (background, work) = (Background(life: node.life, allowance: allowance, graceSeconds: 0), try await hold(node))
            background.leave()
            for n in 0..<10 { try await office.put("notes", key: "\(n)", row: Note(text: "in time")) }
            XCTAssertNotNil(allowance.expire)
            work.cancel()
            try await until { allowance.expire == nil }
            await refused(.failed, "suspended") { try await office.status() }
        }
    }

    func testANodeThatIsHeldPastTheAllowanceIsSuspendedAndComesBackListening() async throws {
        try await Fixture.run { t in
            let ((node, _, office, phone), allowance) = (try await t.pair(), FakeAllowance())
            let address = try await node.serve(listen: loopback)[0]
            let (background, work) = (Background(life: node.life, allowance: allowance, graceSeconds: 0), try await hold(node))
            background.leave()
            allowance.expire?()
            await refused(.failed, "suspended") { try await office.status() }
            same(try await node.whileAwake { try await office.status().primary }, true)
            background.enter()
            _ = try await office.status()
            try await phone.sync(with: address)
            work.cancel()
            _ = await work.result
            same(try await office.status().primary, true)
        }
    }

    func testANodeThatWasWokenInTheBackgroundOpensItsSocketsAfreshOnReturn() async throws {
        try await Fixture.run { t in
            let (node, allowance) = (try await t.node(), FakeAllowance())
            let background = Background(life: node.life, allowance: allowance, graceSeconds: 0)
            background.leave()
            try await until { allowance.expire == nil }
            let (work, before) = (try await hold(node), await node.life.settled())
            background.enter()
            background.enter()
            same(await node.life.settled(), Life.Phase(state: .running, number: before.number + 2))
            work.cancel()
        }
    }
}
