import Foundation

/// A value as JSON text, or why it has none. The failure is thrown when a request that holds it is sent.
struct Encoded: Sendable {
    let text: Result<String, BayouError>

    init(_ make: () throws -> String) {
        text = Result(catching: make).mapError { $0 as? BayouError ?? .invalid("a value has no JSON form: \($0)") }
    }

    init(_ value: any Encodable, by encoder: JSONEncoder = JSONEncoder()) {
        self.init { String(decoding: try encoder.encode(value), as: UTF8.self) }
    }
}

/// What a field of a request can hold.
protocol FieldValue {
    var encoded: Encoded { get }
}

extension FieldValue where Self: Encodable {
    var encoded: Encoded { Encoded(self) }
}

extension String: FieldValue {}
extension Bool: FieldValue {}
extension Int: FieldValue {}
extension Int64: FieldValue {}

extension Encoded: FieldValue {
    var encoded: Encoded { self }
}

struct List: FieldValue {
    let encoded: Encoded

    init(_ items: [some FieldValue]) {
        encoded = Encoded { "[" + (try items.map { try $0.encoded.text.get() }).joined(separator: ",") + "]" }
    }
}

/// A JSON object. A field that is nil is left out, and so takes its default.
struct Fields: FieldValue, Sendable, ExpressibleByDictionaryLiteral {
    private var values: [String: Encoded] = [:]

    /// The names are the package's own, and need no escaping.
    init(dictionaryLiteral fields: (String, (any FieldValue)?)...) {
        for (name, value) in fields { values[name] = value?.encoded }
    }

    var encoded: Encoded { Encoded(text) }

    func adding(_ other: Fields) -> Fields {
        var all = self
        all.values.merge(other.values) { _, new in new }
        return all
    }

    func text() throws -> String {
        "{" + (try values.map { "\"\($0.key)\":\(try $0.value.text.get())" }).joined(separator: ",") + "}"
    }
}

extension TimeInterval {
    /// Clamped, since converting an infinite or huge number would trap.
    var wholeMilliseconds: Int64 { isNaN ? 0 : Int64(Swift.min(Swift.max(self * 1000, 0), 1e15)) }

    var secondsText: String { "\(wholeMilliseconds / 1000)s" }
}
