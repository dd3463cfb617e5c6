import Foundation

/// A failure. Its kind says what the app can do next.
public struct BayouError: LocalizedError, Equatable, Decodable, Sendable {
    public enum Kind: String, Decodable, Sendable {
        /// The disk or the network failed, data is damaged, or the node is suspended.
        case failed
        /// An argument is wrong, a row does not fit its type, or the node is closed. Nothing was changed.
        case invalid
        /// There is no such write or collection.
        case notFound = "not_found"
        /// The replica is behind the session. Nothing was read or written.
        case behind
        /// A certificate is missing, expired or revoked, or lacks a right.
        case unauthorized
        /// The commits that the session saw were replaced. Start a new session.
        case replaced

        /// A kind that has no case here counts as ``failed``.
        public init(from decoder: Decoder) throws {
            let name = try decoder.singleValueContainer().decode(String.self)
            self = Kind(rawValue: name) ?? .failed
        }
    }

    public let kind: Kind
    public let message: String
    /// The token of the request's session, which may have seen more although the request failed.
    var session: String?

    public static func == (a: BayouError, b: BayouError) -> Bool { a.kind == b.kind && a.message == b.message }

    public var errorDescription: String? { message }

    static func failed(_ message: String) -> BayouError { BayouError(kind: .failed, message: message) }

    static func invalid(_ message: String) -> BayouError { BayouError(kind: .invalid, message: message) }
}
