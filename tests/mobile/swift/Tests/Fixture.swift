import Foundation
import XCTest

@testable import Bayou

let loopback = ["127.0.0.1:0"]

struct Note: Codable, Equatable {
    let text: String
}

struct Count: Codable, Equatable {
    let n: Int
}

/// What one test opens. All of it is closed afterwards.
@MainActor
final class Fixture {
    private let home = FileManager.default.temporaryDirectory.appendingPathComponent(UUID().uuidString)
    private var nodes: [Node] = []
    private var processes: [Process] = []

    static func run(_ test: @MainActor (Fixture) async throws -> Void) async throws {
        let fixture = Fixture()
        let watchdog = Task {
            try await pause(seconds: 90)
            fatalError("a test hangs")
        }
        do { try await test(fixture) } catch { XCTFail("\(error)") }
        for node in fixture.nodes { await node.close() }
        for process in fixture.processes where process.isRunning { kill(process.processIdentifier, SIGKILL) }
        try? FileManager.default.removeItem(at: fixture.home)
        watchdog.cancel()
    }

    func directory() -> URL {
        let directory = home.appendingPathComponent(UUID().uuidString)
        try! FileManager.default.createDirectory(at: directory, withIntermediateDirectories: true)
        return directory
    }

    func node(in given: URL? = nil, key: Data? = nil, storeKey: Data? = nil) async throws -> Node {
        let node = try await Node.open(directory: given ?? directory(), cacheDirectory: directory(), key: key, storeKey: storeKey)
        nodes.append(node)
        return node
    }

    /// Two nodes with a collection, of which the first is the primary. They have not met.
    func pair(_ terms: Terms = Terms()) async throws -> (Node, Node, desk: BayouCollection, phone: BayouCollection) {
        let (first, second) = try await (node(), node())
        let desk = try await first.create("office")
        return (first, second, desk, try await second.join(certificate: desk.grant(second.device, terms)))
    }

    /// Starts the command line on `directory`, and gives its first line.
    @discardableResult
    func bayou(in directory: URL, _ arguments: String...) async throws -> [String: JSON] {
        let (process, output) = (Process(), Pipe())
        process.executableURL = URL(fileURLWithPath: ProcessInfo.processInfo.environment["BAYOU_BINARY"]!)
        process.arguments = ["--dir", directory.path, "--json"] + arguments
        process.environment = ["XDG_CACHE_HOME": home.path]
        process.standardOutput = output
        process.standardError = FileHandle.nullDevice
        try process.run()
        processes.append(process)
        let (reading, stays) = (output.fileHandleForReading, arguments[0] == "serve")
        return try await decode(blocking { stays ? reading.availableData : reading.readDataToEndOfFile() })
    }
}

extension JSON {
    var text: String {
        if case .string(let text) = self { return text }
        if case .array(let items) = self { return items[0].text }
        return "\(self)"
    }
}

/// XCTest's own assertions take no `await`.
func same<T: Equatable>(_ found: T, _ expected: T, file: StaticString = #filePath, line: UInt = #line) {
    XCTAssertEqual(found, expected, file: file, line: line)
}

@MainActor
func refused<T>(
    _ kind: BayouError.Kind, _ words: String, file: StaticString = #filePath, line: UInt = #line,
    _ work: @MainActor () async throws -> T
) async {
    do {
        _ = try await work()
        XCTFail("it was not refused", file: file, line: line)
    } catch {
        let error = error as? BayouError ?? .failed("\(error)")
        XCTAssert(error.kind == kind && error.message.contains(words), "\(error)", file: file, line: line)
    }
}

@MainActor
func until(_ holds: @MainActor () async throws -> Bool) async throws {
    while try await !holds() { try await pause(seconds: 0.005) }
}

/// Keeps all that a feed gives.
@MainActor
final class Recorder<Element: Sendable> {
    private(set) var all: [Element] = []
    private(set) var task: Task<Void, Error>!

    init(_ feed: Feed<Element>) {
        task = Task { for try await element in feed { self.all.append(element) } }
    }

    @discardableResult
    func sees(_ wanted: (Element) -> Bool) async throws -> Element {
        try await until { all.contains(where: wanted) }
        return all.first(where: wanted)!
    }
}
