#!/bin/bash
# Compiles the Swift package, its sample and the guide's examples in Swift 6 mode, and tests them on Linux.
# Usage: tests/mobile/swift.sh BINDIR [PART_OF_A_TEST_NAME], where BINDIR holds bayou and libbayou_ffi.so.
set -euo pipefail

bindir=$(realpath "${1:?usage: $0 BINDIR [PART_OF_A_TEST_NAME]}")
# shellcheck source=tests/mobile/tools.sh
source "$(dirname "$0")/tools.sh"

python3 "$here/check_plists.py" "$root"
examples swift "$root/docs/ios.md" "$here/swift/Sources/Sample/Guide.swift"
"$here/with-swift.sh" swift package --package-path "$root/mobile/ios" --scratch-path "$tools/swift-manifest" \
    dump-package >/dev/null
"$here/with-swift.sh" env XDG_DATA_HOME="$tools/swift-home" BAYOU_BINARY="$bindir/bayou" swift test --package-path "$here/swift" \
    --scratch-path "$tools/swift-build" -Xlinker "-L$bindir" -Xlinker -rpath -Xlinker "$bindir" --filter "${2:-.}"
