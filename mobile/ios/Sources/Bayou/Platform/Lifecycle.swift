import UIKit

/// Tells ``Background`` when the app leaves the screen, and when it returns.
@MainActor
final class Lifecycle {
    private let background: Background
    private var observers: [any NSObjectProtocol] = []

    init(life: Life) {
        background = Background(life: life, allowance: BackgroundTask())
        observe(UIApplication.didEnterBackgroundNotification) { $0.leave() }
        observe(UIApplication.willEnterForegroundNotification) { $0.enter() }
        // The node may have opened just after that, while the app still counted as in the background.
        observe(UIApplication.didBecomeActiveNotification) { $0.enter() }
        if UIApplication.shared.applicationState == .background { background.leave() }
    }

    func stop() {
        for observer in observers { NotificationCenter.default.removeObserver(observer) }
        background.stop()
    }

    /// UIKit posts these on the main thread, and with no queue the block runs before the post returns.
    private func observe(_ name: Notification.Name, _ react: @escaping @MainActor @Sendable (Background) -> Void) {
        observers.append(
            NotificationCenter.default.addObserver(forName: name, object: nil, queue: nil) { [background] _ in
                MainActor.assumeIsolated { react(background) }
            })
    }
}

@MainActor
private final class BackgroundTask: Allowance {
    private var task = UIBackgroundTaskIdentifier.invalid

    func begin(expired: @escaping @MainActor @Sendable () -> Void) -> Bool {
        task = UIApplication.shared.beginBackgroundTask(withName: "Bayou", expirationHandler: expired)
        return task != .invalid
    }

    func end() {
        if task != .invalid { UIApplication.shared.endBackgroundTask(task) }
        task = .invalid
    }
}
