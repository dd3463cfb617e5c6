/// An update, what it assumes, and what to do if that does not hold. Values are copied as they are given.
public struct Write: Sendable {
    let coder: Coder
    private var updates: [Fields] = []
    private var checks: [Fields] = []
    private var procedure: Fields?

    public init() {
        coder = .standard
    }

    /// For a collection that is ``BayouCollection/coded(by:)`` this coder.
    public init(coder: Coder) {
        self.coder = coder
    }

    /// Replaces a row, or adds it.
    public func put(_ table: String, key: String, row: any Encodable) -> Write {
        updating(["put": table, "key": key, "row": coder.encode(row)])
    }

    /// Removes a row.
    public func delete(_ table: String, key: String) -> Write {
        updating(["delete": table, "key": key])
    }

    /// Changes only these fields of a row.
    public func set(_ table: String, key: String, fields: any Encodable) -> Write {
        updating(["set": table, "key": key, "fields": coder.encode(fields)])
    }

    /// Adds to a number in a row.
    public func add<Amount: Numeric & Encodable>(_ table: String, key: String, field: String, by amount: Amount) -> Write {
        updating(["add": table, "key": key, "field": field, "by": Encoded(amount)])
    }

    /// Applies the update only if this query gives the rows in `expect`, by default none.
    public func check(_ sql: String, _ params: any Encodable..., expect: [any Encodable] = []) -> Write {
        var copy = self
        copy.checks.append(["query": sql, "params": coder.encode(each: params), "expect": coder.encode(each: expect)])
        return copy
    }

    /// Runs this stored procedure if a check fails, or always if there is no update.
    public func merge(_ name: String, args: (any Encodable)? = nil) -> Write {
        var copy = self
        copy.procedure = ["procedure": name, "args": args.map { coder.encode($0) }]
        return copy
    }

    var fields: Fields { ["update": List(updates), "check": List(checks), "merge": procedure] }

    private func updating(_ update: Fields) -> Write {
        var copy = self
        copy.updates.append(update)
        return copy
    }
}
