@_exported import Foundation

public struct UIBackgroundTaskIdentifier: Hashable, Sendable {
    public static let invalid = UIBackgroundTaskIdentifier()
}

@MainActor
public final class UIApplication {
    public enum State: Sendable { case active, inactive, background }

    public static let shared = UIApplication()
    public nonisolated static let didEnterBackgroundNotification = Notification.Name("didEnterBackground")
    public nonisolated static let willEnterForegroundNotification = Notification.Name("willEnterForeground")
    public nonisolated static let didBecomeActiveNotification = Notification.Name("didBecomeActive")

    public var applicationState: State { .active }

    public func beginBackgroundTask(
        withName taskName: String?, expirationHandler: (@MainActor @Sendable () -> Void)? = nil
    ) -> UIBackgroundTaskIdentifier { .invalid }

    public func endBackgroundTask(_ identifier: UIBackgroundTaskIdentifier) {}
}

public final class UIPasteboard {
    public static var general: UIPasteboard { UIPasteboard() }

    public var string: String?
}

// Apple's Foundation has this.
extension URLResourceValues {
    public var isExcludedFromBackup: Bool? {
        get { nil }
        set {}
    }
}
