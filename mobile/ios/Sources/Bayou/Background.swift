import Foundation

/// The time that the system gives an app after it has left the screen.
@MainActor
protocol Allowance: AnyObject {
    /// Says whether any was granted. `expired` is called just before the app is frozen.
    func begin(expired: @escaping @MainActor @Sendable () -> Void) -> Bool
    func end()
}

/// Suspends the node before iOS freezes the app, which would kill its sockets.
@MainActor
final class Background {
    private let life: Life
    private let allowance: any Allowance
    private let graceSeconds: TimeInterval
    private var leaving: Task<Void, Error>?
    /// Whether the app may have been frozen since it was last on screen.
    private var hasSlept = false

    /// The grace lets the last write go out.
    init(life: Life, allowance: any Allowance, graceSeconds: TimeInterval = 5) {
        self.life = life
        self.allowance = allowance
        self.graceSeconds = graceSeconds
    }

    func enter() {
        stop()
        // A background task may have woken the node, and been frozen with it.
        if hasSlept { life.refreshSoon() }
        hasSlept = false
        life.changeSoon { $0.suspension = false }
    }

    func leave() {
        stop()
        guard allowance.begin(expired: { self.suspendNow() }) else { return suspendNow() }
        leaving = Task {
            try await pause(seconds: graceSeconds)
            try Task.checkCancellation()
            life.changeSoon { $0.suspension = true }
            // Work that holds the node awake gets the rest of the allowance.
            _ = await life.phase(where: { $0.state != .running })
            _ = await life.settled()
            try Task.checkCancellation()
            hasSlept = true
            stop()
        }
    }

    func stop() {
        leaving?.cancel()
        leaving = nil
        allowance.end()
    }

    /// Blocks, since the app may be frozen as soon as the allowance ends.
    private func suspendNow() {
        life.changeSoon { $0 = Life.Wishes(suspension: true, holds: []) }
        life.waitForChanges()
        hasSlept = true
        stop()
    }
}
