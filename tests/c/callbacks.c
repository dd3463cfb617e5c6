// When callbacks run, and what they may do.
#include "support.h"

static const char WATCH[] = JSON({"op": "watch", "sql": "SELECT count(*) AS n FROM notes"});

typedef struct Actor {
    BayouNode node;
    BayouTask task;
    struct Actor *next;
    // Shared by actors that must all be in their callbacks before any goes on.
    Counter *gathered;
    int company;
    Counter calls, released, done;
} Actor;

static void start_actor(Actor *actor, BayouCallback callback) {
    OK(bayou_start(actor->node, WATCH, callback, actor, &actor->task));
}

static void a_task_gives_its_results_and_then_one_ending(void) {
    BayouNode node = open_primary();
    Recorder rows, missing;
    put(node, "a");
    put(node, "b");
    start(&rows, node, JSON({"op": "query", "sql": "SELECT _key FROM notes", "session": ""}));
    start(&missing, node, JSON({"op": "get", "table": "notes", "key": "c", "session": ""}));
    await_count(&rows.ends, 1);
    await_count(&missing.ends, 1);
    char *reply = NULL;
    REFUSED(bayou_call(node, JSON({"op": "get", "table": "notes", "key": "c", "session": ""}), &reply),
            BAYOU_NOT_FOUND, "no row");
    CHECK(bayou_last_session() && strcmp(bayou_last_session(), field(missing.ending, "session")) == 0);
    HOLDS(bayou_last_session(), "bayou-session-");
    REFUSED(bayou_call(node, JSON({"op": "get", "table": "notes", "key": "c"}), &reply), BAYOU_NOT_FOUND, "no row");
    CHECK(!bayou_last_session());
    OK(bayou_close(node));

    CHECK(rows.status == BAYOU_OK && strcmp(rows.all, "{\"_key\":\"a\"}\n{\"_key\":\"b\"}\n") == 0);
    HOLDS(field(rows.ending, "session"), "bayou-session-");
    CHECK(missing.status == BAYOU_NOT_FOUND && missing.results.value == 0);
    HOLDS(missing.ending, JSON("kind":"not_found"));
}

static void linger(void *context, BayouStatus status, const char *json) {
    Actor *actor = context;
    CHECK(status == BAYOU_MORE && json);
    count_up(&actor->calls);
    await_count(&actor->released, 1);
}

static void *cancel_actor(void *argument) {
    Actor *actor = argument;
    OK(bayou_cancel(actor->task));
    count_up(&actor->done);
    return NULL;
}

static void cancelling_waits_for_a_running_callback(void) {
    Actor actor = {.node = open_primary()};
    start_actor(&actor, linger);
    await_count(&actor.calls, 1);
    pthread_t first = spawn(cancel_actor, &actor), second = spawn(cancel_actor, &actor);
    CHECK(!is_soon(&actor.done, 1));
    count_up(&actor.released);
    join(first);
    join(second);
    put(actor.node, "unseen");
    OK(bayou_close(actor.node));
    CHECK(count_of(&actor.calls) == 1);
}

static void a_blocked_callback_holds_nothing_else_up(void) {
    Actor actor = {.node = open_primary()};
    Recorder other;
    start_actor(&actor, linger);
    await_count(&actor.calls, 1);
    start(&other, actor.node, WATCH);
    put(actor.node, "a");
    await_latest(&other, JSON({"rows":[{"n":1}]}));
    count_up(&actor.released);
    OK(bayou_cancel(actor.task));
    OK(bayou_close(actor.node));
}

static void write_until_five(void *context, BayouStatus status, const char *json) {
    Actor *actor = context;
    if (status != BAYOU_MORE) return;
    int call = count_up(&actor->calls);
    HOLDS(json, format(JSON({"n":%d}), call - 1));
    if (call > 5) {
        count_up(&actor->done);
        return;
    }
    Recorder inner;
    start(&inner, actor->node, JSON({"op": "status"}));
    await_count(&inner.ends, 1);
    CHECK(inner.status == BAYOU_OK);
    OK(bayou_suspend(actor->node));
    OK(bayou_resume(actor->node));
    put(actor->node, format("note %d", call));
}

static void a_callback_may_call_back_in(void) {
    Actor actor = {.node = open_primary()};
    start_actor(&actor, write_until_five);
    await_count(&actor.done, 1);
    OK(bayou_close(actor.node));
}

static void write_and_suspend(void *context, BayouStatus status, const char *json) {
    Actor *actor = context;
    if (status != BAYOU_MORE) {
        count_up(&actor->done);
    } else if (count_up(&actor->calls) == 1) {
        HOLDS(json, JSON({"_key":"a"}));
        put(actor->node, "b");
        OK(bayou_suspend(actor->node));
        OK(bayou_resume(actor->node));
    }
}

// A query's callback runs while the store is being read.
static void a_callback_may_write_and_suspend_amid_a_query(void) {
    Actor actor = {.node = open_primary()};
    put(actor.node, "a");
    const char *query = JSON({"op": "query", "sql": "SELECT _key FROM notes"});
    OK(bayou_start(actor.node, query, write_and_suspend, &actor, &actor.task));
    await_count(&actor.done, 1);
    HOLDS(ASK(actor.node, "%s", query), JSON([{"_key":"a"},{"_key":"b"}]));
    OK(bayou_close(actor.node));
}

static void cancel_next(void *context, BayouStatus status, const char *json) {
    Actor *actor = context;
    CHECK(status == BAYOU_MORE && json);
    count_up(&actor->calls);
    count_up(actor->gathered);
    await_count(actor->gathered, actor->company);
    OK(bayou_cancel(actor->next->task));
    count_up(&actor->done);
}

static void cancel_in_a_ring(int size) {
    BayouNode node = open_primary();
    Counter gathered = {0};
    Actor ring[3];
    for (int at = 0; at < size; at++) {
        ring[at] = (Actor){.node = node, .next = &ring[(at + 1) % size], .gathered = &gathered, .company = size};
        start_actor(&ring[at], cancel_next);
    }
    for (int at = 0; at < size; at++) await_count(&ring[at].done, 1);
    put(node, "unseen");
    OK(bayou_close(node));
    for (int at = 0; at < size; at++) CHECK(count_of(&ring[at].calls) == 1);
}

static void a_callback_may_cancel_itself(void) { cancel_in_a_ring(1); }

static void callbacks_may_cancel_each_other(void) {
    cancel_in_a_ring(2);
    cancel_in_a_ring(3);
}

static void close_next_node(void *context, BayouStatus status, const char *json) {
    Actor *actor = context;
    CHECK(json);
    if (status != BAYOU_MORE) {
        count_up(&actor->done);
        return;
    }
    count_up(actor->gathered);
    await_count(actor->gathered, actor->company);
    OK(bayou_close(actor->next->node));
}

static void a_callback_may_close_its_node(void) {
    Counter gathered = {0};
    Actor actor = {.node = open_primary(), .next = &actor, .gathered = &gathered, .company = 1};
    Recorder bystander;
    start(&bystander, actor.node, WATCH);
    await_count(&bystander.results, 1);
    start_actor(&actor, close_next_node);
    await_count(&actor.done, 1);
    CHECK(count_of(&bystander.ends) == 1);
    REFUSED(bayou_close(actor.node), BAYOU_INVALID, "not an open node");
    OK(bayou_cancel(actor.task));
}

static void callbacks_may_close_each_others_nodes(void) {
    Counter gathered = {0};
    Actor pair[2];
    for (int at = 0; at < 2; at++) {
        pair[at] = (Actor){.node = open_primary(), .next = &pair[1 - at], .gathered = &gathered, .company = 2};
        start_actor(&pair[at], close_next_node);
    }
    for (int at = 0; at < 2; at++) {
        await_count(&pair[at].done, 1);
        OK(bayou_cancel(pair[at].task));
    }
}

// Closing follows at once, so that it catches tasks at every stage of starting.
static void closing_ends_every_task_first(void) {
    enum { ROUNDS = 20, TASKS = 24 };
    BayouNode primary = open_primary();
    for (int round = 0; round < ROUNDS; round++) {
        BayouNode node = open_member(primary);
        const char *id = field(put(node, "never committed"), "id");
        const char *requests[] = {WATCH, JSON({"op": "events"}),
                                  format(JSON({"op": "receipt", "id": "%s", "wait": true}), id)};
        Recorder tasks[TASKS];
        for (int at = 0; at < TASKS; at++) start(&tasks[at], node, requests[at % 3]);
        if (round % 2) OK(bayou_suspend(node));
        OK(bayou_close(node));
        for (int at = 0; at < TASKS; at++) CHECK(count_of(&tasks[at].ends) == 1);
    }
    OK(bayou_close(primary));
}

const Test callback_tests[] = {
    TEST(a_task_gives_its_results_and_then_one_ending),
    TEST(cancelling_waits_for_a_running_callback),
    TEST(a_blocked_callback_holds_nothing_else_up),
    TEST(a_callback_may_call_back_in),
    TEST(a_callback_may_write_and_suspend_amid_a_query),
    TEST(a_callback_may_cancel_itself),
    TEST(callbacks_may_cancel_each_other),
    TEST(a_callback_may_close_its_node),
    TEST(callbacks_may_close_each_others_nodes),
    TEST(closing_ends_every_task_first),
    {0},
};
