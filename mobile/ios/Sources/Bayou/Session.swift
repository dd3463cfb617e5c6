import Foundation

/// Remembers what one user has read and written, so that no replica shows them the past. Its requests take turns.
///
/// A live query is refused by a replica that is behind the session, but adds nothing to the session.
public final class Session: @unchecked Sendable {
    public enum Guarantee: String, CaseIterable, Sendable {
        case readYourWrites = "ryw"
        case monotonicReads = "mr"
        case writesFollowReads = "wfr"
        case monotonicWrites = "mw"
    }

    public let guarantees: Set<Guarantee>
    /// Guards what follows.
    private let queue = DispatchQueue(label: "bayou.session")
    private var seen: String
    /// The first has its turn, and the others wait.
    private var line: [CheckedContinuation<Void, Never>] = []

    public init(token: String = "", guarantees: Set<Guarantee> = Set(Guarantee.allCases)) {
        self.seen = token
        self.guarantees = guarantees
    }

    /// What it has seen so far. Pass it to the initializer, on any device, to go on. It holds no data and no secret.
    public var token: String { queue.sync { seen } }

    /// Two requests at once would give two tokens, and each would lack what the other saw.
    func takeTurn(_ request: () async throws -> Answer) async throws -> Answer {
        await withCheckedContinuation { (turn: CheckedContinuation<Void, Never>) in
            queue.async {
                self.line.append(turn)
                if self.line.count == 1 { turn.resume() }
            }
        }
        defer {
            queue.async {
                self.line.removeFirst()
                self.line.first?.resume()
            }
        }
        do {
            let answer = try await request()
            advance(to: answer.session)
            return answer
        } catch let error as BayouError {
            advance(to: error.session)
            throw error
        }
    }

    private func advance(to token: String?) {
        if let token { queue.sync { seen = token } }
    }
}
