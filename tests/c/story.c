// Two people book one room while apart, and their devices then meet.
#include <sys/socket.h>
#include <unistd.h>

#include "support.h"

#define TIMETABLE "SELECT _key, start FROM meetings ORDER BY start"

static const char REBOOK[] =
    "for slot in args.alternates {"
    "  let taken = query(`SELECT _key FROM meetings WHERE start < ? AND end > ?`, [slot.end, slot.start]);"
    "  if taken.is_empty() { put(`meetings`, args.title, slot); return; }"
    "}"
    "throw `no free slot`;";

// Asks for 13:30, or else 15:00.
static const char *book(BayouNode node, const char *title) {
    return ASK(node, JSON({"op": "write", "session": "", "writes": [{
        "update": [{"put": "meetings", "key": "%s", "row": {"start": 810, "end": 870}}],
        "check": [{"query": "SELECT _key FROM meetings WHERE start < 870 AND end > 810", "expect": []}],
        "merge": {"procedure": "rebook", "args": {"title": "%s", "alternates": [{"start": 900, "end": 960}]}}
    }]}), title, title);
}

static void add_rebook(BayouNode node) {
    ASK(node, JSON({"op": "add_procedure", "name": "rebook", "source": "%s"}), REBOOK);
}

// `meet` brings the two together.
static void tell_story(BayouNode desk, BayouNode phone, void (*meet)(BayouNode desk, BayouNode phone)) {
    Recorder full, committed, events;
    start(&full, phone, format(JSON({"op": "watch", "sql": "%s"}), TIMETABLE));
    start(&committed, phone, format(JSON({"op": "watch", "sql": "%s", "committed": true}), TIMETABLE));
    start(&events, phone, JSON({"op": "events"}));
    await_part(&events, "listening");

    HOLDS(book(desk, "staff"), "\"outcome\":\"applied\"");
    const char *budget = book(phone, "budget"), *review = book(phone, "review");
    HOLDS(budget, JSON("outcome":"applied","csn":null));
    HOLDS(review, JSON("outcome":"merged","csn":null));
    await_latest(&full, JSON({"rows":[{"_key":"budget","start":810},{"_key":"review","start":900}]}));
    await_latest(&committed, JSON({"rows":[]}));

    char *reply;
    const char *in_session =
        format(JSON({"op": "get", "table": "meetings", "key": "budget", "session": "%s"}), field(budget, "session"));
    REFUSED(bayou_call(desk, in_session, &reply), BAYOU_BEHIND, "session");

    meet(desk, phone);
    const char *wait = JSON({"op": "receipt", "id": "%s", "wait": true});
    HOLDS(ASK(phone, wait, field(budget, "id")), JSON("outcome":"merged"));
    HOLDS(ASK(phone, wait, field(review, "id")), JSON("outcome":"conflict"));
    const char *final = JSON([{"_key":"staff","start":810},{"_key":"budget","start":900}]);
    await_latest(&full, format(JSON({"rows":%s}), final));
    await_latest(&committed, format(JSON({"rows":%s}), final));
    await_part(&events, format(JSON("id":"%s","outcome":"conflict"), field(review, "id")));
    HOLDS(ASK(desk, JSON({"op": "query", "sql": "%s", "committed": true}), TIMETABLE), final);
    HOLDS(ASK(desk, "%s", in_session), JSON("start":900));
    HOLDS(ASK(desk, JSON({"op": "conflicts"})), "no free slot");

    OK(bayou_cancel(full.task));
    OK(bayou_cancel(committed.task));
    OK(bayou_cancel(events.task));
}

static void meet_by_tcp(BayouNode desk, BayouNode phone) {
    ASK(phone, JSON({"op": "sync", "address": "%s"}), field(ASK(desk, JSON({"op": "addresses"})), "listen"));
}

static void meeting_room_over_tcp(void) {
    BayouNode desk = open_primary(), phone = open_node();
    add_rebook(desk);
    const char *address = serve(desk, true);
    const char *ticket = field(ASK(desk, JSON({"op": "invite"})), "ticket");
    const char *device = field(ASK(phone, JSON({"op": "join", "ticket": "%s"}), ticket), "device");
    tell_story(desk, phone, meet_by_tcp);

    char *reply;
    ASK(desk, JSON({"op": "revoke", "device": "%s"}), device);
    REFUSED(bayou_call(phone, format(JSON({"op": "sync", "address": "%s"}), address), &reply), BAYOU_UNAUTHORIZED,
            "revoked");
    OK(bayou_close(phone));
    OK(bayou_close(desk));
}

// One end of a socket pair, and the two threads that pump it.
typedef struct {
    BayouLink link;
    int socket;
    pthread_t sender, receiver;
} End;

static End ends[2];

static void *send_all(void *argument) {
    End *end = argument;
    // As small as a Bluetooth packet, so that frames are cut up.
    uint8_t bytes[251];
    size_t length;
    while (bayou_link_transmit(end->link, bytes, sizeof bytes, &length) == BAYOU_OK && length > 0) {
        if (write(end->socket, bytes, length) != (ssize_t)length) break;
    }
    shutdown(end->socket, SHUT_RDWR);
    return NULL;
}

static void *receive_all(void *argument) {
    End *end = argument;
    uint8_t bytes[97];
    ssize_t length;
    while ((length = read(end->socket, bytes, sizeof bytes)) > 0) {
        if (bayou_link_receive(end->link, bytes, (size_t)length) != BAYOU_OK) break;
    }
    OK(bayou_link_close(end->link));
    return NULL;
}

static void meet_by_link(BayouNode desk, BayouNode phone) {
    int sockets[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
    OK(bayou_link_open(desk, JSON({"dialer": false}), &ends[0].link));
    OK(bayou_link_open(phone, JSON({"dialer": true, "bluetooth": true, "address": "pair"}), &ends[1].link));
    for (int side = 0; side < 2; side++) {
        ends[side].socket = sockets[side];
        ends[side].sender = spawn(send_all, &ends[side]);
        ends[side].receiver = spawn(receive_all, &ends[side]);
    }
}

static void await_link_end(void) {
    for (int side = 0; side < 2; side++) {
        join(ends[side].sender);
        join(ends[side].receiver);
        close(ends[side].socket);
    }
}

static void meeting_room_over_a_link(void) {
    BayouNode desk = open_primary(), phone = open_member(desk);
    add_rebook(desk);
    const char *file = field(ASK(desk, JSON({"op": "create_bundle", "file": "procedure.bundle"})), "file");
    ASK(phone, JSON({"op": "apply_bundles", "files": ["%s"]}), file);
    tell_story(desk, phone, meet_by_link);
    HOLDS(ASK(phone, JSON({"op": "status"})), JSON("transport":"bluetooth","address":"pair"));

    OK(bayou_suspend(phone));
    await_link_end();
    OK(bayou_resume(phone));
    const char *receipt = put(phone, "later");
    meet_by_link(desk, phone);
    HOLDS(ASK(phone, JSON({"op": "receipt", "id": "%s", "wait": true}), field(receipt, "id")), "applied");

    OK(bayou_close(desk));
    await_link_end();
    OK(bayou_close(phone));
}

static void suspending_frees_the_directory_and_keeps_live_queries(void) {
    const char *options = fresh_options();
    BayouNode node, other;
    Recorder watch;
    char *reply;
    OK(bayou_open(options, NULL, &node));
    ASK(node, JSON({"op": "create", "name": "office"}));
    start(&watch, node, JSON({"op": "watch", "sql": "SELECT _key FROM notes"}));
    await_latest(&watch, JSON({"rows":[]}));
    REFUSED(bayou_open(options, NULL, &other), BAYOU_FAILED, "already open");

    OK(bayou_suspend(node));
    OK(bayou_suspend(node));
    REFUSED(bayou_call(node, JSON({"op": "status"}), &reply), BAYOU_FAILED, "suspended");
    OK(bayou_open(options, NULL, &other));
    put(other, "meanwhile");
    REFUSED(bayou_resume(node), BAYOU_FAILED, "already open");
    OK(bayou_close(other));

    OK(bayou_resume(node));
    await_latest(&watch, JSON({"rows":[{"_key":"meanwhile"}]}));
    OK(bayou_close(node));
}

static void the_host_may_keep_the_key(void) {
    const char *options = fresh_options();
    uint8_t key[BAYOU_KEY_BYTES], other_key[BAYOU_KEY_BYTES];
    BayouNode node;
    OK(bayou_generate_key(key));
    OK(bayou_generate_key(other_key));
    OK(bayou_open(options, key, &node));
    const char *device = field(ASK(node, JSON({"op": "create", "name": "office"})), "device");
    OK(bayou_close(node));

    REFUSED(bayou_open(options, other_key, &node), BAYOU_UNAUTHORIZED, device);
    OK(bayou_open(options, key, &node));
    HOLDS(ASK(node, JSON({"op": "status"})), device);
    OK(bayou_close(node));
}

static void discovered_addresses_are_synced_with_and_logged(void) {
    Recorder log = {0};
    OK(bayou_start_log(3, record, &log, &log.task));
    BayouNode desk = open_primary(), phone = open_member(desk);
    put(desk, "confidential");
    ASK(phone, JSON({"op": "add_address", "address": "%s"}), serve(desk, true));
    HOLDS(ASK(phone, JSON({"op": "sync_now", "limit_ms": 30000})), JSON({"peers":1}));
    ASK(phone, JSON({"op": "get", "table": "notes", "key": "confidential"}));
    await_part(&log, "peer connected");
    OK(bayou_close(phone));
    OK(bayou_close(desk));
    OK(bayou_cancel(log.task));
    CHECK(!strstr(log.all, "confidential") && !strstr(log.all, "\"debug\""));
}

static void a_store_key_encrypts_a_directory_and_is_needed_from_then_on(void) {
    const char *options = fresh_options();
    uint8_t store_key[BAYOU_KEY_BYTES], other[BAYOU_KEY_BYTES];
    BayouNode node;
    OK(bayou_generate_key(store_key));
    OK(bayou_generate_key(other));
    OK(bayou_open(options, NULL, &node));
    ASK(node, JSON({"op": "create", "name": "clinic"}));
    put(node, "before");
    HOLDS(ASK(node, JSON({"op": "status"})), JSON("encrypted":false));
    OK(bayou_close(node));

    OK(bayou_open_encrypted(options, NULL, store_key, &node));
    HOLDS(ASK(node, JSON({"op": "status"})), JSON("encrypted":true));
    OK(bayou_suspend(node));
    OK(bayou_resume(node));
    HOLDS(ASK(node, JSON({"op": "query", "sql": "SELECT _key FROM notes"})), "before");
    OK(bayou_close(node));
    REFUSED(bayou_open(options, NULL, &node), BAYOU_UNAUTHORIZED, "no store key");
    REFUSED(bayou_open_encrypted(options, NULL, other, &node), BAYOU_UNAUTHORIZED, "wrong store key");
}

const Test story_tests[] = {
    TEST(a_store_key_encrypts_a_directory_and_is_needed_from_then_on),
    TEST(meeting_room_over_tcp),
    TEST(meeting_room_over_a_link),
    TEST(suspending_frees_the_directory_and_keeps_live_queries),
    TEST(the_host_may_keep_the_key),
    TEST(discovered_addresses_are_synced_with_and_logged),
    {0},
};
