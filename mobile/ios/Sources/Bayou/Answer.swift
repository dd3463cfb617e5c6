import Foundation

func decode<T: Decodable>(_ json: Data, with decoder: JSONDecoder = JSONDecoder()) throws -> T {
    do {
        return try decoder.decode(T.self, from: json)
    } catch {
        throw BayouError.invalid("a result does not fit \(T.self): \(error)")
    }
}

/// A reply that has yet to be decoded.
struct Answer: Sendable {
    var results: [Data] = []
    var session: String?

    func all<T: Decodable>(with decoder: JSONDecoder = JSONDecoder()) throws -> [T] {
        try results.map { try decode($0, with: decoder) }
    }

    func only<T: Decodable>() throws -> T {
        guard let result = results.first else { throw BayouError.failed("the reply has no result") }
        return try decode(result)
    }

    func field<T: Decodable>(_ name: String) throws -> T {
        let fields: [String: JSON] = try only()
        guard let value = fields[name] else { throw BayouError.failed("the result has no \(name)") }
        return try decode(JSONEncoder().encode(value))
    }

    /// As `bayou_call` gives it. Results are not parsed, so their numbers keep every digit.
    func whole() throws -> Data {
        let list: String = results.map { String(decoding: $0, as: UTF8.self) }.joined(separator: ",")
        let token: JSON = session.map { JSON.string($0) } ?? JSON.null
        let tokenText = String(decoding: try JSONEncoder().encode(token), as: UTF8.self)
        return Data("{\"results\":[\(list)],\"session\":\(tokenText)}".utf8)
    }
}
