import CBayou
import Foundation

private let chunkBytes = 16 * 1024
private let lastWordsSeconds: TimeInterval = 1

extension Node {
    /// Syncs over any reliable byte stream until it ends, the node is suspended, or this is cancelled.
    ///
    /// It opens and closes both streams. Exactly one end is the `dialer`. Unless the stream is `fast`, time-outs
    /// suit Bluetooth.
    @MainActor
    public func link(input: InputStream, output: OutputStream, dialer: Bool, fast: Bool = false) async throws {
        try await pump(StreamPair(input: input, output: output), options: ["dialer": dialer, "fast": fast])
    }

    /// Carries bytes between the stream and a new link until either ends, and closes both.
    @MainActor
    func pump(_ stream: any ByteStream, options: Fields) async throws {
        defer { stream.close() }
        let started = await life.settled()
        let link = try openLink(options.text())
        try await withThrowingTaskGroup(of: Void.self) { group in
            // Only closing ends the two loops, and the group waits for them.
            defer {
                _ = bayou_link_close(link)
                stream.close()
                group.cancelAll()
            }
            group.addTask { try await send(from: link, to: stream) }
            group.addTask { try await receive(from: stream, to: link) }
            // This also ends on cancellation.
            group.addTask { _ = await self.life.phase(where: { $0 != started }) }
            _ = try await group.next()
        }
    }

    private func openLink(_ options: String) throws -> BayouLink {
        var link: BayouLink = 0
        try check(bayou_link_open(handle, options, &link))
        return link
    }
}

private func send(from link: BayouLink, to stream: any ByteStream) async throws {
    while true {
        let bytes: [UInt8] = try await blocking {
            var buffer = [UInt8](repeating: 0, count: chunkBytes)
            var length = 0
            try check(bayou_link_transmit(link, &buffer, chunkBytes, &length))
            return Array(buffer.prefix(length))
        }
        if bytes.isEmpty { return }
        let isOpen = try await stream.write(bytes)
        if !isOpen { return }
    }
}

private func receive(from stream: any ByteStream, to link: BayouLink) async throws {
    while true {
        let bytes = try await stream.read(upTo: chunkBytes)
        // The stream's last bytes may be about to end the link, and it is the sender that learns why.
        if bytes.isEmpty { return try await pause(seconds: lastWordsSeconds) }
        // A link that refuses bytes has ended, and the sender will learn why.
        _ = try await blocking { bayou_link_receive(link, bytes, bytes.count) }
    }
}
