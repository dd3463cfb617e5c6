import CBayou
import Foundation

/// Decides when a node is suspended: while that is asked for, and nothing holds it awake.
final class Life: @unchecked Sendable {
    struct Phase: Equatable, Sendable {
        enum State: Sendable { case running, suspended, closed }

        var state: State = .running
        /// Counts changes, so that a suspension which has come and gone still shows.
        var number = 0
    }

    struct Wishes {
        var suspension = false
        var holds: Set<UUID> = []
    }

    private let node: BayouNode
    /// Guards what follows, and keeps changes in the order in which they were asked for.
    private let queue = DispatchQueue(label: "bayou.life")
    private var wishes = Wishes()
    private var phase = Phase()
    private var observers: [UUID: AsyncStream<Phase>.Continuation] = [:]

    init(_ node: BayouNode) {
        self.node = node
    }

    func change(_ note: @escaping @Sendable (inout Wishes) -> Void) async throws {
        try await blocking(on: queue) { try self.apply(note) }
    }

    /// For the system's notifications: the change is in line by the time that this returns.
    func changeSoon(_ note: @escaping @Sendable (inout Wishes) -> Void) {
        queue.async {
            do { try self.apply(note) } catch { report("suspending or resuming", error) }
        }
    }

    /// Closes and opens every socket of a running node, since the system may have killed them.
    func refreshSoon() {
        queue.async {
            guard self.phase.state == .running else { return }
            self.enter(.suspended)
            _ = bayou_suspend(self.node)
        }
        changeSoon { _ in }
    }

    func waitForChanges() {
        queue.sync {}
    }

    /// The phase once the changes under way are done.
    func settled() async -> Phase {
        await withCheckedContinuation { (continuation: CheckedContinuation<Phase, Never>) in
            queue.async { continuation.resume(returning: self.phase) }
        }
    }

    /// The phase now, and each later one.
    func phases() -> AsyncStream<Phase> {
        let (stream, continuation) = AsyncStream<Phase>.makeStream(bufferingPolicy: .bufferingNewest(1))
        let id = UUID()
        queue.async {
            self.observers[id] = continuation
            continuation.yield(self.phase)
        }
        continuation.onTermination = { _ in self.queue.async { self.observers[id] = nil } }
        return stream
    }

    /// The first phase from now on that fits, or nil if the task is cancelled.
    func phase(where fits: @Sendable (Phase) -> Bool) async -> Phase? {
        await phases().first(where: fits)
    }

    /// Starts `work` once the node runs, and again if a suspension makes it fail.
    func acrossSuspensions<T>(_ work: () async throws -> T) async throws -> T {
        while true {
            let awake = await phase(where: { $0.state != .suspended })
            guard let started = awake else { throw CancellationError() }
            do {
                return try await work()
            } catch let error as BayouError where error.kind == .failed {
                let now = await settled()
                if now == started || now.state == .closed { throw error }
            }
        }
    }

    func close() async {
        _ = try? await blocking(on: queue) {
            guard self.phase.state != .closed else { return }
            self.enter(.closed)
            _ = bayou_close(self.node)
        }
    }

    private func apply(_ note: (inout Wishes) -> Void) throws {
        note(&wishes)
        let suspends = wishes.suspension && wishes.holds.isEmpty
        if suspends && phase.state == .running {
            enter(.suspended)
            try check(bayou_suspend(node))
        } else if !suspends && phase.state == .suspended {
            do {
                try check(bayou_resume(node))
            } catch {
                // The stores may be open though a port could not be bound. The next try must start afresh.
                _ = bayou_suspend(node)
                throw error
            }
            enter(.running)
        }
    }

    private func enter(_ state: Phase.State) {
        phase = Phase(state: state, number: phase.number + 1)
        for observer in observers.values { observer.yield(phase) }
    }
}
