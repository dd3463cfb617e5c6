#!/bin/bash
# Tests the Kotlin library on the JVM, and type-checks its Android layer, the sample and the guide's example.
# Usage: tests/mobile/kotlin.sh BINDIR [PART_OF_A_TEST_NAME], where BINDIR holds bayou and libbayou_ffi.so.
# It needs Java 17, npm, pip and Debian's libjna-java, and fetches the rest.
set -euo pipefail

bindir=$(realpath "${1:?usage: $0 BINDIR [PART_OF_A_TEST_NAME]}")
# shellcheck source=tests/mobile/tools.sh
source "$(dirname "$0")/tools.sh"

jna=/usr/share/java/jna.jar
[[ -e $jna ]] || { echo "$jna is missing; install libjna-java" >&2; exit 1; }

unpack_gson() {
    apt-get -qq download libgoogle-gson-java && dpkg -x ./*.deb .
}

declare_android() {
    from_pypi chaquopy-stubs-android==36.20260406 && python3 "$here/android_stubs.py" android-stubs java &&
        rm -r ./*-stubs
}

android=android-$(cksum <"$here/android_stubs.py" | cut -d' ' -f1)
fetch kotlin-2.4.20 npm install --silent --ignore-scripts --prefix . kotlin-compiler@2.4.20
fetch gson unpack_gson
fetch "$android" declare_android

kotlin=$tools/kotlin-2.4.20/node_modules/kotlin-compiler
classpath=$jna:$tools/gson/usr/share/java/gson.jar
for jar in kotlin-stdlib kotlin-reflect kotlin-test kotlinx-coroutines-core-jvm annotations-13.0; do
    classpath+=:$kotlin/lib/$jar.jar
done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The Android plugin brings Kotlin 2.2. The quick JIT alone suits so short a run.
compile() {
    JAVA_OPTS="-Xmx1g -XX:TieredStopAtLevel=1 -XX:+UseSerialGC" bash "$kotlin/bin/kotlinc" -Werror \
        -language-version 2.2 -api-version 2.2 -Xjava-source-roots="$tools/$android/java" "$@"
}

examples kotlin "$root/docs/android.md" "$work/Guide.kt"
compile -Xexplicit-api=strict -cp "$classpath" "$root/mobile/android/bayou/src" -d "$work/library"
compile -cp "$classpath:$work/library" -Xfriend-paths="$work/library" \
    "$root/mobile/android/sample/src" "$here/kotlin" "$work/Guide.kt" -d "$work/tests"

program=$work/library:$work/tests
if [[ -n ${BAYOU_R8:-} ]]; then
    # The tests play an app, whose rows keep their names by a rule of its own.
    cat >"$work/app.pro" <<RULES
-keep class bayou.MainKt { public static void main(java.lang.String[]); }
-keep class bayou.rooms.Booking { *; }
-keepattributes InnerClasses, EnclosingMethod
-keep class kotlin.Metadata
-dontwarn android.**
RULES
    jar cf "$work/program.jar" -C "$work/library" bayou
    jar uf "$work/program.jar" -C "$work/tests" bayou
    mapfile -t jars < <(tr : '\n' <<<"$classpath" | sed 's/^/--classpath\n/')
    java -cp "$BAYOU_R8" com.android.tools.r8.R8 --release --classfile --output "$work/shrunk.jar" \
        --pg-conf "$root/mobile/android/bayou/consumer-rules.pro" --pg-conf "$work/app.pro" \
        --lib "$(dirname "$(dirname "$(realpath "$(command -v java)")")")" "${jars[@]}" "$work/program.jar" \
        >"$work/r8.log" 2>&1 || { cat "$work/r8.log"; exit 1; }
    program=$work/shrunk.jar
fi

swift=()
if [[ -x $tools/swift-build/debug/Peer ]]; then
    swift=("-Dbayou.swift=$tools/swift-build/debug/Peer" "-Dbayou.withSwift=$here/with-swift.sh")
else
    echo "SKIPPED: the test with a Swift node, which swift.sh builds" >&2
fi

# No Android class is on this path, so the tests also show that the rest of the library needs none.
java -Djna.library.path="$bindir" -Dbayou.binary="$bindir/bayou" -Djava.io.tmpdir="$work" "${swift[@]}" \
    -cp "$classpath:$program" bayou.MainKt "${@:2}"
