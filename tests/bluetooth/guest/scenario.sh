#!/bin/sh
# shellcheck shell=dash
# Nodes a and b share a collection, and c is a stranger. Each has a controller of its own.
set -eu
cd /tmp

PATIENCE_SECONDS=150

now() { cut -d . -f 1 /proc/uptime; }
passed() { echo "ok at $(now) s: $1"; }

fail() {
    echo "FAILED: $1"
    tail -n 60 ./*.log
    exit 1
}

eventually() {
    local deadline=$(($(now) + PATIENCE_SECONDS))
    until "$@" >condition.log 2>&1; do
        [ "$(now)" -lt "$deadline" ] || fail "never true: $*"
        sleep 0.5
    done
}

# property ADAPTER Get|Set NAME [VALUE]
property() {
    dbus-send --system --print-reply --dest=org.bluez "/org/bluez/$1" \
        "org.freedesktop.DBus.Properties.$2" string:org.bluez.Adapter1 "string:$3" ${4:+"$4"}
}

power() { eventually property "$1" Set Powered "variant:boolean:$2"; }
has_connection() { find /sys/class/bluetooth -name "$1:*" | grep -q .; }
has_no_connection() { ! has_connection "$1"; }
address() { property "$1" Get Address | grep -oE '(..:){5}..'; }

start_bluetoothd() {
    bluetoothd --nodetach --noplugin=battery >>bluetoothd.log 2>&1 &
    bluetoothd=$!
    eventually dbus-send --system --print-reply --dest=org.bluez / \
        org.freedesktop.DBus.ObjectManager.GetManagedObjects
}

# serve NODE ADAPTER [FLAG...]
serve() {
    local node="$1" adapter="$2"
    shift 2
    BAYOU_BLUETOOTH_ADAPTER=$adapter bayou --dir "$node" serve --bluetooth \
        --listen 127.0.0.1:0 --no-mdns --log-level debug "$@" >"$node.log" 2>&1 &
    echo $! >"$node.pid"
    eventually grep '^Serving' "$node.log"
}

stop() {
    kill "$(cat "$1.pid")"
    wait "$(cat "$1.pid")" || fail "$1 did not stop cleanly"
}

# refuses ADAPTER MESSAGE
refuses() {
    local code=0
    BAYOU_BLUETOOTH_ADAPTER=$1 timeout "$PATIENCE_SECONDS" bayou --dir a serve --bluetooth \
        --listen 127.0.0.1:0 --no-mdns >refusal.log 2>&1 || code=$?
    [ "$code" = 1 ] || fail "exit code $code where 1 was due, with: $2"
    grep -qF "$2" refusal.log || fail "the error does not say: $2"
    passed "serve says: $2"
}

status_is() { bayou --dir "$1" --json status >status.json && jq -e "$2" status.json; }
is_alone() { status_is "$1" '.peers == []'; }

# is_linked NODE ADAPTER: the node's one peer is reached by Bluetooth, at that adapter.
is_linked() {
    status_is "$1" "[.peers[] | [.transport, .address]] == [[\"bluetooth\", \"$(address "$2")\"]]"
}

# write_both KEY BYTES: a and b each write a row of that many random bytes.
write_both() {
    for node in a b; do
        head -c "$2" /dev/urandom | base64 | jq -cRs '{noise: .}' >"$node-$1.json"
        jq -c "{update: [{put: \"notes\", key: \"$node-$1\", row: .}]}" "$node-$1.json" |
            bayou --dir "$node" write - >/dev/null
    done
}

has_committed() { bayou --dir "$1" --json get notes "$2" --committed | cmp - "$2.json"; }

both_arrive() {
    eventually has_committed a "b-$1"
    eventually has_committed b "a-$1"
    eventually has_committed b "b-$1"
    eventually is_linked a hci1
    eventually is_linked b hci0
}

{
    bayou --dir a init crew
    bayou --dir a grant "$(bayou --dir b --json id | jq -r .device)" --out b.pem
    bayou --dir b join b.pem
    bayou --dir c init others
} >setup.log 2>&1 || fail "the nodes could not be made"

refuses '' "needs the system's D-Bus"
dbus-daemon --config-file=/bus.conf --fork
refuses '' 'needs bluetoothd'
start_bluetoothd
refuses '' 'there is no Bluetooth adapter'
btvirt -l3 >btvirt.log 2>&1 &
for adapter in hci0 hci1 hci2; do
    power "$adapter" true
done
refuses hci9 'one of: hci0, hci1, hci2'

write_both apart 100
serve a ''
serve b hci1
both_arrive apart
passed 'two nodes with no addresses find each other and sync both ways'

write_both large 200000
both_arrive large
passed 'large writes cross an open channel in both directions'

power hci1 false
eventually is_alone a
eventually is_alone b
write_both off 100
power hci1 true
both_arrive off
passed 'they sync again after an adapter was off'

kill -KILL "$bluetoothd"
eventually is_alone a
eventually is_alone b
write_both crash 100
start_bluetoothd
power hci0 true
power hci1 true
power hci2 true
both_arrive crash
passed 'they sync again after bluetoothd crashed'
grep -q 'Excluding (cli) battery' bluetoothd.log
passed 'all that was without the battery plugin'

stop b
eventually is_alone a
write_both passive 100
power hci1 false
serve b hci1 --passive
eventually grep 'the adapter is powered off' b.log
power hci1 true
both_arrive passive
property hci1 Get Discovering | grep -q 'boolean false' || fail 'the passive node scans'
passed 'a node that restarts as passive, with its adapter off at first, is dialled again'

# The emulator confuses the handles of a controller's connections if it has two, so b leaves first.
has_connection hci0 || fail 'the kernel lists no connection for an open channel'
stop b
eventually has_no_connection hci0
serve c hci2 --passive
eventually grep "pausing before the next dial address=$(address hci2) seconds=600" a.log
grep -q 'wrong collection' a.log || fail 'the stranger was left for another reason'
eventually has_no_connection hci0
write_both company 100
serve b hci1 --passive
both_arrive company
[ "$(grep -c "opened a Bluetooth channel address=$(address hci2)" a.log)" = 1 ] ||
    fail 'the stranger was dialled again'
passed 'a stranger is left alone, and the members go on'

for node in a b c; do
    stop "$node"
done
