/// How a write ended when it was last run.
public enum Outcome: String, Decodable, Sendable {
    /// Its checks held, and its update was applied.
    case applied
    /// Its merge procedure ran, and what that wrote was applied.
    case merged
    /// It changed nothing, and is listed among the conflicts.
    case conflict
    /// Its author had no right to make it. It changed nothing, and is listed among the conflicts.
    case denied
    /// It was applied or merged; the log that said which has been compacted.
    case settled
}

/// A write's state. Until it has a commit sequence number it is tentative, and its outcome may change.
public struct Receipt: Decodable, Hashable, Identifiable, Sendable {
    public let id: String
    public let outcome: Outcome
    public let csn: UInt64?

    public var isCommitted: Bool { csn != nil }
}

/// A write that changed nothing, with its content in the JSON form of a write.
public struct Conflict: Decodable, Hashable, Identifiable, Sendable {
    public let id: String
    public let outcome: Outcome
    public let csn: UInt64?
    public let author: String
    public let reason: String?
    public let update: [JSON]?
    public let check: [JSON]?
    public let merge: JSON?
    /// For a redo that failed, the id of the conflict that it made again.
    public let redoes: String?
}

/// One certificate of one device.
public struct Member: Decodable, Hashable, Sendable {
    public let device: String
    public let name: String?
    public let delegate: Bool
    /// `granted`, `active`, `retired`, `expired` or `revoked`.
    public let state: String
    public let primary: Bool
    private let rightsText: String

    public var rights: Set<Terms.Right> {
        Set(rightsText.split(separator: ",").compactMap { Terms.Right(rawValue: String($0)) })
    }

    private enum CodingKeys: String, CodingKey {
        case device, name, delegate, state, primary
        case rightsText = "rights"
    }
}

/// A valid certificate with which a device reaches one of this node's collections.
public struct Access: Decodable, Hashable, Sendable {
    /// The collection's id.
    public let collection: String
    /// The collection's name.
    public let name: String
    /// The device that issued it, and can revoke it; nil for the root key.
    public let issuer: String?
}

/// How a replica stands: its numbers of committed and tentative writes, and what needs attention.
public struct Status: Decodable, Hashable, Sendable {
    public let primary: Bool
    public let csn: UInt64
    public let tentative: UInt64
    public let peers: [Peer]
    public let warnings: [Warning]
    private let givenLevel: Int?
    private let givenEncrypted: Bool?

    /// The collection's level, which says what it may use. A status from release 1 gives none.
    public var level: Int { givenLevel ?? 1 }

    /// Whether the collection's files are encrypted.
    public var encrypted: Bool { givenEncrypted ?? false }

    private enum CodingKeys: String, CodingKey {
        case primary, csn, tentative, peers, warnings
        case givenLevel = "level"
        case givenEncrypted = "encrypted"
    }
}

/// Something that needs attention.
public struct Warning: Decodable, Hashable, Sendable {
    /// A word such as `primary_unseen` or `expiring`.
    public let kind: String
    /// The particulars, for people.
    public let message: String
}

/// A replica that this one is syncing with.
public struct Peer: Decodable, Hashable, Sendable {
    public let device: String
    public let name: String?
    /// `tcp`, `relay`, `bluetooth` or `link`.
    public let transport: String
    public let address: String
    /// About how many writes it lacks.
    public let behind: UInt64
}

/// What one sync moved.
public struct SyncReport: Decodable, Hashable, Sendable {
    public let sentBytes: UInt64
    public let receivedBytes: UInt64
    public let snapshot: Bool

    private enum CodingKeys: String, CodingKey {
        case sentBytes = "sent_bytes"
        case receivedBytes = "received_bytes"
        case snapshot
    }
}

/// One line of ``Node/log(level:)``.
public struct LogLine: Decodable, Hashable, Sendable {
    public enum Level: String, Decodable, Sendable {
        case error, warn, info, debug

        var number: Int32 {
            switch self {
            case .error: return 1
            case .warn: return 2
            case .info: return 3
            case .debug: return 4
            }
        }
    }

    public let level: Level
    public let message: String
}
