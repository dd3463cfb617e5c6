package bayou

/** An update, what it assumes, and what to do if that does not hold. Values are copied as they are given. */
public class Write(
    /** That of the collection: see [BayouCollection.codedBy]. */
    internal val coder: Coder,
) {
    public constructor() : this(Coder.STANDARD)

    private val updates = mutableListOf<Fields>()
    private val checks = mutableListOf<Fields>()
    private var merge: Fields? = null

    /** Replaces a row, or adds it. */
    public fun put(table: String, key: String, row: Any): Write = update("put" to table, key, "row" to coder.treeOf(row))

    /** Removes a row. */
    public fun delete(table: String, key: String): Write = update("delete" to table, key)

    /** Changes only these fields of a row. */
    public fun set(table: String, key: String, fields: Map<String, Any?>): Write =
        update("set" to table, key, "fields" to fields.mapValues { coder.treeOf(it.value) })

    /** Adds to a number in a row. */
    public fun add(table: String, key: String, field: String, by: Number): Write =
        update("add" to table, key, "field" to field, "by" to by)

    /** Applies the update only if this query gives the rows in [expect], by default none. */
    public fun check(sql: String, vararg params: Any?, expect: List<Any> = emptyList()): Write =
        apply { checks += mapOf("query" to sql, "params" to params.map(coder::treeOf), "expect" to expect.map(coder::treeOf)) }

    /** Runs this stored procedure if a check fails, or always if there is no update. */
    public fun merge(procedure: String, args: Any? = null): Write =
        apply { merge = present("procedure" to procedure, "args" to args?.let(coder::treeOf)) }

    internal fun fields(): Fields = present("update" to updates, "check" to checks, "merge" to merge)

    private fun update(action: Pair<String, String>, key: String, vararg rest: Pair<String, Any>): Write =
        apply { updates += mapOf(action, "key" to key, *rest) }
}
