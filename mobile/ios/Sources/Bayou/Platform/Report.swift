import Foundation
import os

/// Radios fail in many ways, and none of them may end the app.
func report(_ what: String, _ error: Error) {
    if error is CancellationError { return }
    let line = "\(what) failed: \(error.localizedDescription)"
    Logger(subsystem: "Bayou", category: "nearby").warning("\(line, privacy: .public)")
}
