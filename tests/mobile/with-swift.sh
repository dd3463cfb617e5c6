#!/bin/bash
# Runs a command where Swift 6 is on the path: with-swift.sh COMMAND [ARGUMENT...]
#
# Debian 12 has no Swift. There this unpacks Debian 13's into target/tools/swift, from the machine's own
# package source, and runs the command inside that, with this checkout in its usual place. That needs root.
set -euo pipefail

if command -v swift >/dev/null; then
    exec "$@"
fi
if ((EUID != 0)); then
    echo "this needs Swift 6 on the path, or root on Debian 12" >&2
    exit 1
fi
root=$(cd "$(dirname "$0")/../.." && pwd)
system=$root/target/tools/swift

unpack() {
    local apt=$system.apt mirror package
    # shellcheck disable=SC2016 # apt fills in the field.
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Codename: bookworm' | sed -n 1p)
    rm -rf "$system"
    mkdir -p "$apt"/{lists/partial,cache/archives/partial,none} "$system"/{usr/{bin,lib,lib64,sbin},proc,dev,tmp,root}
    : >"$apt/status"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${mirror:?no Debian source} trixie main" \
        >"$apt/sources.list"
    local get=(apt-get -qq -o "Dir::Etc::sourcelist=$apt/sources.list" -o "Dir::Etc::sourceparts=$apt/none"
        -o "Dir::State::lists=$apt/lists" -o "Dir::State::status=$apt/status" -o "Dir::Cache=$apt/cache"
        -o APT::Sandbox::User=root)
    "${get[@]}" update
    "${get[@]}" install -y --download-only --no-install-recommends swiftlang swiftlang-dev libc6-dev \
        libstdc++-14-dev bash coreutils sed grep findutils git libc-bin
    ln -s usr/bin usr/lib usr/lib64 usr/sbin "$system"
    for package in "$apt"/cache/archives/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar x --keep-directory-symlink -C "$system"
    done
    ln -sf bash "$system/usr/bin/sh"
    chroot "$system" ldconfig
    rm -r "$apt"
    : >"$system/.whole"
}

[[ -e $system/.whole ]] || unpack >&2
# shellcheck disable=SC2016 # The inner shell expands these.
exec unshare --mount bash -ec '
    system=$1 root=$2
    shift 2
    mkdir -p "$system$root"
    for place in /proc /dev /tmp "$root"; do mount --rbind "$place" "$system$place"; done
    exec chroot "$system" /usr/bin/env -C "$PWD" HOME=/root TMPDIR=/tmp PATH=/usr/libexec/swift/bin:/usr/bin "$@"
' - "$system" "$root" "$@"
