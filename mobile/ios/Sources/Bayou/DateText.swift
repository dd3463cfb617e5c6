import Foundation

/// Dates as text. Foundation's own formatters use the Julian calendar before 1582, which RFC 3339 does not.
enum DateText {
    /// The years 0000 to 9999, since others would not sort.
    private static let milliseconds = -62_167_219_200_000.0...253_402_300_799_999.0
    private static let rfc3339 = try! NSRegularExpression(
        pattern: #"^(\d{4})-(\d\d)-(\d\d)[Tt ](\d\d):(\d\d):(\d\d)(\.\d+)?(?:[Zz]|([+-])(\d\d):(\d\d))$"#)
    /// What Gson wrote for release 1, with or without a comma and a half of the day.
    private static let gsonFormats = ["MMM d yyyy h:mm:ss a", "MMM d yyyy HH:mm:ss"]

    /// In UTC and to the millisecond, so that all such texts have one length.
    static func text(of date: Date) throws -> String {
        let total = (date.timeIntervalSince1970 * 1000).rounded()
        guard milliseconds.contains(total) else { throw BayouError.invalid("a date is outside the years 0000 to 9999") }
        var seconds = time_t((total / 1000).rounded(.down))
        var parts = tm()
        gmtime_r(&seconds, &parts)
        return String(
            format: "%04d-%02d-%02dT%02d:%02d:%02d.%03dZ", parts.tm_year + 1900, parts.tm_mon + 1, parts.tm_mday,
            parts.tm_hour, parts.tm_min, parts.tm_sec, Int32(total - Double(seconds) * 1000))
    }

    static func date(of text: String) -> Date? {
        guard let match = rfc3339.firstMatch(in: text, range: NSRange(text.startIndex..., in: text)) else {
            return localDate(of: text)
        }
        func part(_ group: Int) -> String { Range(match.range(at: group), in: text).map { String(text[$0]) } ?? "0" }
        func number(_ group: Int) -> Int { Int(part(group)) ?? -1 }
        let (year, month, day) = (number(1), number(2), number(3))
        guard year >= 0, (1...12).contains(month), day >= 1, (0..<24).contains(number(4)), (0..<60).contains(number(5)),
            (0...60).contains(number(6)), days(year, month, day) < days(year + month / 12, month % 12 + 1, 1)
        else { return nil }
        let offset = (number(9) * 60 + number(10)) * (part(8) == "-" ? -60 : 60)
        let seconds = (days(year, month, day) - days(1970, 1, 1)) * 86_400 + number(4) * 3600 + number(5) * 60 + number(6)
        return Date(timeIntervalSince1970: Double(seconds - offset) + (Double("0" + part(7)) ?? 0))
    }

    /// Counts from an early first of March, so that a leap day ends its year. Apple's `timegm` stops at 1900.
    private static func days(_ year: Int, _ month: Int, _ day: Int) -> Int {
        let (years, months) = month > 2 ? (year + 400, month - 3) : (year + 399, month + 9)
        return years * 365 + years / 4 - years / 100 + years / 400 + (153 * months + 2) / 5 + day
    }

    /// The text names no zone, so this device's is the best guess.
    private static func localDate(of text: String) -> Date? {
        let plain = text.replacingOccurrences(of: ",", with: "").replacingOccurrences(of: "\u{202F}", with: " ")
        let formatter = DateFormatter()
        formatter.locale = Locale(identifier: "en_US_POSIX")
        for format in gsonFormats {
            formatter.dateFormat = format
            if let date = formatter.date(from: plain) { return date }
        }
        return nil
    }
}
