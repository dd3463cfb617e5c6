#!/bin/bash
# Builds CBayou.xcframework, which the Swift package wraps, for iPhones and the simulator.
# It needs Xcode, and the Rust targets named below.
#
# The framework is dynamic. A static one would bring its copy of Rust's runtime into the app's own link,
# where `rust_eh_personality` clashes with that of any other library written in Rust.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
root=$(cd "$here/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export IPHONEOS_DEPLOYMENT_TARGET=15.0

# Cargo reads .cargo/config.toml from the current directory.
cd "$root"
version=$(cargo pkgid -p bayou-ffi | sed 's/.*[#@]//')

# framework PLATFORM TARGET...
framework() {
    local platform=$1 bundle=$work/$1/CBayou.framework libraries=() target
    for target in "${@:2}"; do
        cargo rustc --locked --target-dir "$root/target" -p bayou-ffi --profile mobile --target "$target" \
            --crate-type cdylib -- -Clink-arg=-Wl,-install_name,@rpath/CBayou.framework/CBayou
        libraries+=("$root/target/$target/mobile/libbayou_ffi.dylib")
    done
    mkdir -p "$bundle"/{Headers,Modules}
    lipo -create -output "$bundle/CBayou" "${libraries[@]}"
    cp ffi/include/bayou.h "$bundle/Headers/"
    # The App Store wants the reasons beside the binary that makes the calls.
    cp "$here/Sources/Bayou/PrivacyInfo.xcprivacy" "$bundle/"
    echo 'framework module CBayou { header "bayou.h" export * }' >"$bundle/Modules/module.modulemap"
    plutil -convert xml1 -o "$bundle/Info.plist" - <<JSON
{"CFBundleExecutable": "CBayou", "CFBundleName": "CBayou", "CFBundleIdentifier": "bayou.CBayou",
 "CFBundlePackageType": "FMWK", "CFBundleVersion": "$version", "CFBundleShortVersionString": "$version",
 "CFBundleSupportedPlatforms": ["$platform"], "MinimumOSVersion": "$IPHONEOS_DEPLOYMENT_TARGET"}
JSON
}

framework iPhoneOS aarch64-apple-ios
framework iPhoneSimulator aarch64-apple-ios-sim x86_64-apple-ios
rm -rf "$here/CBayou.xcframework"
xcodebuild -create-xcframework -output "$here/CBayou.xcframework" \
    -framework "$work/iPhoneOS/CBayou.framework" -framework "$work/iPhoneSimulator/CBayou.framework"
