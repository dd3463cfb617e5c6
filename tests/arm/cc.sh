#!/bin/bash
# Stands in for a phone's C compiler, with zig's clang. $PHONE is `android` or `ios`.
set -euo pipefail
libc=$(dirname "$ZIG")/lib/libc

case $PHONE in
  ios) exec "$ZIG" cc -target aarch64-ios.15.0 -isystem "$libc/include/any-darwin-any" -fno-sanitize=all -Os "$@" ;;
  # There are no Android headers here. The C code of ring, zstd and BLAKE3 uses none in which musl's differ.
  android) exec "$ZIG" cc -target aarch64-linux-musl -fno-sanitize=all -fPIC -Os "$@" ;;
esac
