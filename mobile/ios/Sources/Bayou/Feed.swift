import Foundation

/// Results that go on until the loop over them is left or cancelled, or the node is closed.
///
/// Each loop starts a request of its own. While the node is suspended, it waits.
public struct Feed<Element>: AsyncSequence, Sendable {
    let life: Life?
    let start: @Sendable () throws -> TaskStream
    let convert: @Sendable (Data) throws -> Element
    /// What to give in place of results that were dropped.
    var gap: (@Sendable () -> Element)?

    public func makeAsyncIterator() -> Iterator { Iterator(feed: self) }

    public struct Iterator: AsyncIteratorProtocol {
        private let feed: Feed<Element>
        private var outputs: TaskStream.AsyncIterator?
        private var expected = 0
        private var held: Data?

        init(feed: Feed<Element>) {
            self.feed = feed
        }

        public mutating func next() async throws -> Element? {
            if let json = held {
                held = nil
                return try feed.convert(json)
            }
            let output = try await nextOutput()
            guard case .some(.result(let index, let json)) = output else { return nil }
            let hasGap = index != expected
            expected = index + 1
            if hasGap, let gap = feed.gap {
                held = json
                return gap()
            }
            return try feed.convert(json)
        }

        private mutating func nextOutput() async throws -> TaskOutput? {
            // Copies of a stream's iterator share its place.
            if var running = outputs { return try await running.next() }
            let start = feed.start
            let begin: () async throws -> (TaskStream.AsyncIterator, TaskOutput?) = {
                var started = try start().makeAsyncIterator()
                let first = try await started.next()
                return (started, first)
            }
            let begun: (TaskStream.AsyncIterator, TaskOutput?)
            if let life = feed.life {
                begun = try await life.acrossSuspensions(begin)
            } else {
                begun = try await begin()
            }
            outputs = begun.0
            return begun.1
        }
    }
}
