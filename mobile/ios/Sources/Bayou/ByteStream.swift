/// A reliable stream of bytes, both ways.
@MainActor
protocol ByteStream: AnyObject, Sendable {
    /// Where it leads, for people.
    var address: String { get }

    /// Gives no bytes once the stream has ended.
    func read(upTo capacity: Int) async throws -> [UInt8]

    /// Says whether the stream is still open.
    func write(_ bytes: [UInt8]) async throws -> Bool

    /// Ends any read or write that waits.
    func close()
}
