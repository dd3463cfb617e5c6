import Foundation

/// A pair of Foundation's streams, which need a run loop, as `async` reads and writes.
@MainActor
final class StreamPair: NSObject, ByteStream, @preconcurrency StreamDelegate {
    let address: String
    private let input: InputStream
    private let output: OutputStream
    /// Releasing an L2CAP channel closes it, so it is kept here until then.
    private var owner: AnyObject?
    private var isClosed = false
    private var waiters: [CheckedContinuation<Void, Never>] = []

    init(input: InputStream, output: OutputStream, address: String = "", owner: AnyObject? = nil) {
        self.input = input
        self.output = output
        self.address = address
        self.owner = owner
        super.init()
        for stream in [input, output] as [Stream] {
            stream.delegate = self
            stream.schedule(in: .main, forMode: .common)
            stream.open()
        }
    }

    func read(upTo capacity: Int) async throws -> [UInt8] {
        while try isOpen(input) {
            if input.hasBytesAvailable {
                var bytes = [UInt8](repeating: 0, count: capacity)
                let count = input.read(&bytes, maxLength: capacity)
                if count < 0 { throw failure(of: input) }
                return Array(bytes.prefix(count))
            }
            await nextEvent()
        }
        return []
    }

    func write(_ bytes: [UInt8]) async throws -> Bool {
        var rest = bytes
        while !rest.isEmpty {
            guard try isOpen(output) else { return false }
            guard output.hasSpaceAvailable else {
                await nextEvent()
                continue
            }
            let count = output.write(rest, maxLength: rest.count)
            if count < 0 { throw failure(of: output) }
            if count == 0 { return false }
            rest.removeFirst(count)
        }
        return true
    }

    func close() {
        guard !isClosed else { return }
        isClosed = true
        for stream in [input, output] as [Stream] {
            stream.close()
            stream.remove(from: .main, forMode: .common)
            stream.delegate = nil
        }
        owner = nil
        wakeWaiters()
    }

    func stream(_ stream: Stream, handle event: Stream.Event) {
        wakeWaiters()
    }

    private func isOpen(_ stream: Stream) throws -> Bool {
        if !isClosed && stream.streamStatus == .error { throw failure(of: stream) }
        return !isClosed && stream.streamStatus != .atEnd && stream.streamStatus != .closed
    }

    private func failure(of stream: Stream) -> BayouError {
        let reason = stream.streamError?.localizedDescription ?? "it gave no reason"
        return BayouError.failed("the link's stream failed: \(reason)")
    }

    private func nextEvent() async {
        await withCheckedContinuation { (waiter: CheckedContinuation<Void, Never>) in waiters.append(waiter) }
    }

    private func wakeWaiters() {
        let woken = waiters
        waiters = []
        for waiter in woken { waiter.resume() }
    }
}
