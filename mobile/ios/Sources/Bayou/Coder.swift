import Foundation

/// Turns an app's values into JSON and back: rows, parameters, and the arguments of procedures.
public final class Coder: Sendable {
    /// Writes a `Date` as `2027-01-31T09:30:00.000Z` and `Data` as base64, as the Kotlin library does.
    /// It also reads what release 1 of either library wrote.
    public static let standard = Coder()

    /// Writes a `Date` as release 1 did, as seconds since 2001, for as long as some phones still run that.
    public static let release1 = Coder(encoder: { $0.dateEncodingStrategy = .deferredToDate })

    private let adjustEncoder: @Sendable (JSONEncoder) -> Void
    private let adjustDecoder: @Sendable (JSONDecoder) -> Void

    /// Each function gets an encoder or a decoder with the standard settings, and may change any of them.
    public init(
        encoder: @escaping @Sendable (JSONEncoder) -> Void = { _ in },
        decoder: @escaping @Sendable (JSONDecoder) -> Void = { _ in }
    ) {
        adjustEncoder = encoder
        adjustDecoder = decoder
    }

    func encode(_ value: any Encodable) -> Encoded {
        let encoder = JSONEncoder()
        encoder.dateEncodingStrategy = .custom { date, encoder in try DateText.text(of: date).encode(to: encoder) }
        adjustEncoder(encoder)
        return Encoded(value, by: encoder)
    }

    func encode(each values: [any Encodable]) -> List {
        List(values.map { encode($0) })
    }

    func decoder() -> JSONDecoder {
        let decoder = JSONDecoder()
        decoder.dateDecodingStrategy = .custom(decodeDate)
        decoder.dataDecodingStrategy = .custom(decodeBytes)
        adjustDecoder(decoder)
        return decoder
    }
}

/// How Gson, left to itself, writes an `Instant` on Android.
private struct JavaInstant: Decodable {
    let seconds: Double
    let nanos: Double
}

@Sendable private func decodeDate(_ decoder: Decoder) throws -> Date {
    let container = try decoder.singleValueContainer()
    if let seconds = try? container.decode(Double.self) { return Date(timeIntervalSinceReferenceDate: seconds) }
    if let instant = try? container.decode(JavaInstant.self) {
        return Date(timeIntervalSince1970: instant.seconds + instant.nanos / 1e9)
    }
    if let date = DateText.date(of: try container.decode(String.self)) { return date }
    throw DecodingError.dataCorruptedError(in: container, debugDescription: "expected a date as RFC 3339 gives it")
}

@Sendable private func decodeBytes(_ decoder: Decoder) throws -> Data {
    let container = try decoder.singleValueContainer()
    if let numbers = try? container.decode([Int].self), numbers.allSatisfy((-128...255).contains) {
        return Data(numbers.map(UInt8.init(truncatingIfNeeded:)))
    }
    if let bytes = Data(base64Encoded: try container.decode(String.self)) { return bytes }
    throw DecodingError.dataCorruptedError(in: container, debugDescription: "expected bytes in base64")
}
