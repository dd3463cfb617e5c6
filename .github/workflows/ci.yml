name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  all:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      image: rust:1.95-bookworm
      # The system tests make network namespaces and mount small disks.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
        with:
          # Earlier releases are built from history.
          fetch-depth: 0
          persist-credentials: false
      - name: Install what .ci/run takes for granted
        run: |
          apt-get update -qq
          apt-get install -y -qq --no-install-recommends npm python3-venv
          rustup component add clippy rustfmt
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: bash .ci/run

  android:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-java@v4
        with:
          distribution: temurin
          java-version: 17
      - uses: gradle/actions/setup-gradle@v4
        with:
          gradle-version: 9.1.0
      - run: |
          rustup toolchain install 1.95 --profile minimal \
            --target aarch64-linux-android,armv7-linux-androideabi,x86_64-linux-android
          rustup default 1.95
      # The runner's image has the SDK, and sets ANDROID_NDK_HOME.
      - run: gradle :bayou:assembleRelease :sample:assembleDebug
        working-directory: mobile/android
      - uses: actions/upload-artifact@v4
        with:
          name: bayou-release.aar
          path: mobile/android/bayou/build/outputs/aar/bayou-release.aar
          if-no-files-found: error

  ios:
    runs-on: macos-15
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: |
          rustup toolchain install 1.95 --profile minimal \
            --target aarch64-apple-ios,aarch64-apple-ios-sim,x86_64-apple-ios
          rustup default 1.95
      - run: mobile/ios/build-xcframework.sh
      - name: Compile the package against Apple's own frameworks
        run: xcodebuild build -scheme Bayou -destination generic/platform=iOS CODE_SIGNING_ALLOWED=NO
        working-directory: mobile/ios
      - run: zip -qry CBayou.xcframework.zip CBayou.xcframework
        working-directory: mobile/ios
      - uses: actions/upload-artifact@v4
        with:
          name: CBayou.xcframework
          path: mobile/ios/CBayou.xcframework.zip
          if-no-files-found: error
