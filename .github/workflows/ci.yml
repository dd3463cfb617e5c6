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
