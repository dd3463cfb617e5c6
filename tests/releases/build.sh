#!/bin/bash
# Builds a release from git history, unless that is done: build.sh COMMIT FOLDER
# Leaves its source in FOLDER/tree, and its command and library in FOLDER/bin.
set -euo pipefail
commit=${1:?usage: build.sh COMMIT FOLDER}
folder=$(realpath -m "${2:?usage: build.sh COMMIT FOLDER}")
cd "$(dirname "$0")/../.."

if [ -f "$folder/commit" ] && [ "$(cat "$folder/commit")" = "$commit" ]; then
  exit
fi
if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
  echo "commit $commit is not in this checkout; in a shallow clone, run: git fetch --unshallow" >&2
  exit 1
fi
rm -rf "${folder:?}"/{commit,tree,bin,target}
mkdir -p "$folder"/{tree,bin,target/debug}
git archive "$commit" | tar -x -C "$folder/tree"

# Cargo gives both trees' crates the same file names, and would take the new ones for fresh. So the
# release gets a target directory of its own, seeded with the third-party crates alone.
compiled=${CARGO_TARGET_DIR:-target}/debug
if [ -d "$compiled/deps" ]; then
  (
    cd "$compiled"
    find .fingerprint build deps -mindepth 1 -maxdepth 1 ! -name 'bayou*' ! -name 'libbayou*' \
      \( -type d -o -name 'lib*' -o -name '*.d' \) \
      -exec cp -a --reflink=auto --parents -t "$folder/target/debug" {} +
  )
fi

cd "$folder/tree"
# With --workspace the dependencies get the features with which they were compiled.
CARGO_INCREMENTAL=0 cargo build --locked --target-dir ../target --workspace --lib --bin bayou
cp ../target/debug/{bayou,libbayou_ffi.so} ../bin
rm -rf ../target
echo "$commit" >../commit
