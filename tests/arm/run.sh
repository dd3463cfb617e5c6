#!/bin/bash
# Usage: run.sh [test|android|ios]...
#
# `test` runs the core's tests for aarch64 Linux under qemu, and then has this machine open the store,
# bundle and session that they wrote. The others build and link the library for a phone, without its SDK.
# Needs Debian 12 on x86-64 with current package lists. Its tools are unpacked into target/arm.
set -euo pipefail
cd "$(dirname "$0")/../.."
cache=$PWD/target/arm
tree=$cache/tree
zig=$cache/zig/ziglang/zig

# Debian's Rust comes with a standard library for aarch64 and with its sources.
fetch() {
  local wanted=(rustc-web cargo-web rust-web-src gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user) needed
  local arm=(-o "Dir::State::Lists=$cache/lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=
    -o APT::Architectures::=amd64 -o APT::Architectures::=arm64)
  mkdir -p "$cache/debs" "$cache/lists/partial"
  cd "$cache/debs"
  mapfile -t needed < <(apt-get --simulate --no-install-recommends install "${wanted[@]}" | awk '$1 == "Inst" && $3 !~ /^\[/ { print $2 }')
  apt-get -qq download "${wanted[@]}" "${needed[@]}"
  apt-get -qq "${arm[@]}" update
  apt-get -qq "${arm[@]}" download libstd-rust-web-dev:arm64
  for deb in *.deb; do dpkg --extract "$deb" "$tree"; done
  touch "$cache/fetched"
}

cross() {
  env PATH="$tree/usr/bin:$PATH" LD_LIBRARY_PATH="$tree/usr/lib/x86_64-linux-gnu:$tree/usr/lib" \
    RUSTC="$tree/usr/bin/rustc" CARGO_TARGET_DIR="$cache/build" "$@"
}

run_tests() {
  # Global, since the trap outlives this function.
  fixtures=$PWD/node/core/fixtures/from-aarch64
  trap 'rm -rf "$fixtures"' EXIT
  local on_arm=(cross
    CFLAGS_aarch64_unknown_linux_gnu="--sysroot=$tree"
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS="-Clink-arg=--sysroot=$tree"
    CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L $tree/usr/aarch64-linux-gnu")
  # Emulation is some ten times slower, which optimising makes up for.
  "${on_arm[@]}" BAYOU_NEW_FIXTURES="$fixtures" cargo test --locked -p bayou-core --lib \
    --target aarch64-unknown-linux-gnu --config profile.dev.opt-level=1 --config 'profile.dev.package.libsqlite3-sys.opt-level=0'
  cargo test --locked -p bayou-core --lib tests::formats
}

# Prints the path of the static library, with the standard library built from source.
build_for() {
  [ -x "$zig" ] || python3 -m pip install --quiet --disable-pip-version-check --target "$cache/zig" ziglang==0.17.1 >&2
  cross RUSTC_BOOTSTRAP=1 PHONE="$1" ZIG="$zig" TARGET_CC="$PWD/tests/arm/cc.sh" TARGET_AR="$zig ar" CRATE_CC_NO_DEFAULTS=1 \
    SDKROOT="$cache" IPHONEOS_DEPLOYMENT_TARGET=15.0 cargo rustc --locked -Zbuild-std=std -p bayou-ffi --crate-type staticlib \
    --target "$2" --profile phone --config 'profile.phone.inherits="release"' --config profile.phone.opt-level=0 \
    --config 'profile.phone.lto="off"' >&2
  echo "$cache/build/$2/phone/libbayou_ffi.a"
}

lld() { "$(rustc --print target-libdir)/../bin/rust-lld" -flavor "$@"; }

functions() { grep -o '\bbayou_[a-z_]*(' ffi/include/bayou.h | tr -d '(' | sort -u; }

# Apple's own list of what iOS has is not here, so symbols are checked against that of macOS.
link_for_ios() {
  local library exports
  library=$(build_for ios aarch64-apple-ios)
  sed -zE 's/\[[^]]*arm64[^]]*-macos[^]]*\]/[ arm64-ios ]/g; s/\[[^]]*-maccatalyst[^]]*\]/[ x86_64-macos ]/g' \
    "$cache/zig/ziglang/lib/libc/darwin/libSystem.tbd" >"$cache/libSystem.tbd"
  mapfile -t exports < <(functions | sed 's/^/-u\n_/; h; s/-u/-exported_symbol/; G')
  lld darwin -arch arm64 -platform_version ios 15.0 17.0 -dylib -dead_strip "${exports[@]}" "$library" "$cache/libSystem.tbd" \
    -o "$cache/CBayou"
  echo "linked $cache/CBayou"
}

# Android's C library is not here, so what the library wants from it is only listed.
link_for_android() {
  local library wanted
  library=$(build_for android aarch64-linux-android)
  mapfile -t wanted < <(functions | sed 's/^/--undefined=/')
  echo "{ global: $(functions | sed 's/$/;/') local: *; };" >"$cache/exports"
  lld gnu -shared --gc-sections -z max-page-size=16384 --version-script "$cache/exports" "${wanted[@]}" "$library" \
    -o "$cache/libbayou_ffi.so"
  echo "linked $cache/libbayou_ffi.so, which needs:"
  nm --dynamic --undefined-only --format=just-symbols "$cache/libbayou_ffi.so" | xargs | fold -s
}

[ -e "$cache/fetched" ] || (fetch)
[ $# -gt 0 ] || set -- test android ios
for step; do
  case $step in
    test) run_tests ;;
    android) link_for_android ;;
    ios) link_for_ios ;;
    *) echo "usage: $0 [test|android|ios]..." >&2 && exit 2 ;;
  esac
done
