import CBayou
import Foundation

/// The message belongs to the thread, so there must be no `await` between the call and this.
func check(_ status: BayouStatus) throws {
    guard status != BAYOU_OK else { return }
    let kinds: [BayouStatus: BayouError.Kind] = [
        BAYOU_INVALID: .invalid, BAYOU_NOT_FOUND: .notFound, BAYOU_BEHIND: .behind,
        BAYOU_UNAUTHORIZED: .unauthorized, BAYOU_REPLACED: .replaced,
    ]
    throw BayouError(kind: kinds[status] ?? .failed, message: String(cString: bayou_last_error()))
}

/// Keeps a call that blocks off the few threads that Swift's tasks share.
func blocking<T: Sendable>(on queue: DispatchQueue = .global(), _ work: @escaping @Sendable () throws -> T) async throws -> T {
    try await withCheckedThrowingContinuation { (continuation: CheckedContinuation<T, Error>) in
        queue.async { continuation.resume(with: Result(catching: work)) }
    }
}

enum TaskOutput: Sendable {
    /// Numbered from 0, so that a gap shows what was dropped.
    case result(index: Int, json: Data)
    case end(json: Data)
}

typealias TaskStream = AsyncThrowingStream<TaskOutput, Error>
typealias TaskStarter = (BayouCallback, UnsafeMutableRawPointer, UnsafeMutablePointer<BayouTask>) -> BayouStatus

/// Starts a background request. Dropping the stream, or cancelling whoever reads it, cancels the request.
func startTask(_ buffering: TaskStream.Continuation.BufferingPolicy, _ start: TaskStarter) -> TaskStream {
    let (stream, continuation) = TaskStream.makeStream(bufferingPolicy: buffering)
    let inbox = Inbox(continuation)
    let context = Unmanaged.passRetained(inbox)
    continuation.onTermination = { _ in
        // This may run inside the callback, which must have returned before its context is released.
        DispatchQueue.global().async {
            context.takeUnretainedValue().cancel()
            context.release()
        }
    }
    inbox.start(start)
    return stream
}

private func deliver(context: UnsafeMutableRawPointer?, status: BayouStatus, json: UnsafePointer<CChar>?) {
    guard let context, let json else { return }
    Unmanaged<Inbox>.fromOpaque(context).takeUnretainedValue().take(status, Data(bytes: json, count: strlen(json)))
}

private final class Inbox: @unchecked Sendable {
    private let continuation: TaskStream.Continuation
    private let handleLock = NSLock()
    private var handle: BayouTask = 0
    /// Only the task's own thread uses it.
    private var count = 0

    init(_ continuation: TaskStream.Continuation) {
        self.continuation = continuation
    }

    func start(_ starter: TaskStarter) {
        handleLock.lock()
        defer { handleLock.unlock() }
        do {
            var started: BayouTask = 0
            try check(starter(deliver, Unmanaged.passUnretained(self).toOpaque(), &started))
            handle = started
        } catch {
            continuation.finish(throwing: error)
        }
    }

    func cancel() {
        handleLock.lock()
        defer { handleLock.unlock() }
        if handle != 0 { _ = bayou_cancel(handle) }
    }

    func take(_ status: BayouStatus, _ json: Data) {
        if status == BAYOU_MORE {
            continuation.yield(.result(index: count, json: json))
            count += 1
        } else if status == BAYOU_OK {
            continuation.yield(.end(json: json))
            continuation.finish()
        } else {
            let error: BayouError? = try? decode(json)
            continuation.finish(throwing: error ?? BayouError.failed(String(decoding: json, as: UTF8.self)))
        }
    }
}
