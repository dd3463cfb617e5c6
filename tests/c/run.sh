#!/bin/bash
# Tests the C ABI from C, under AddressSanitizer with leak checking. It needs gcc and g++.
# Usage: tests/c/run.sh LIBDIR [PART_OF_A_TEST_NAME], where LIBDIR holds libbayou_ffi.so.
set -euo pipefail

libdir=$(realpath "${1:?usage: $0 LIBDIR [PART_OF_A_TEST_NAME]}")
here=$(dirname "$(realpath "$0")")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

flags=(-Wall -Wextra -Werror -pedantic -g -pthread "-I$here/../../ffi/include")
library=("-L$libdir" -lbayou_ffi "-Wl,-rpath,$libdir")
sanitize=("-fsanitize=address,undefined" -fno-sanitize-recover=all)
export ASAN_OPTIONS=detect_leaks=1:detect_stack_use_after_return=1

# Anything else could clash with another library in the same app.
if nm --dynamic --defined-only "$libdir/libbayou_ffi.so" | grep -v ' bayou_'; then
    echo "the library exports these symbols beside its own" >&2
    exit 1
fi

"${CXX:-g++}" -std=c++11 "${flags[@]}" "$here/header.cpp" "${library[@]}" -o header
./header

# shellcheck disable=SC2016 # The backticks are Markdown's.
sed -n '/^```c$/,/^```$/{/^```/!p}' "$here/../../docs/c-abi.md" >example.c
"${CC:-gcc}" -std=c11 "${flags[@]}" "${sanitize[@]}" example.c "${library[@]}" -o example
./example >example.out
grep -qF '{"results":[{"text":"milk"}]' example.out

"${CC:-gcc}" -std=c11 -D_POSIX_C_SOURCE=200809L "${flags[@]}" "${sanitize[@]}" "$here"/*.c "${library[@]}" -o tests
./tests "${@:2}"
