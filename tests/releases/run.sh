#!/bin/bash
# Tests a build against each release in releases.txt: run.sh BINDIR [PART [ARGUMENT...]]
#
# BINDIR holds `bayou` and libbayou_ffi.so. A PART is one of these, and gets the arguments:
#   mixed   the tests in this folder, which run both builds     (unittest's, such as -k NAME)
#   c       the release's C tests, on BINDIR's library          (part of a test's name)
#   http    the release's HTTP tests, on BINDIR's command       (unittest's)
#   rust    the release's API tests, on this checkout's crate   (libtest's)
# Needs git history, gcc, g++ and the Python packages in tests/http/requirements.txt.
set -euo pipefail

usage="usage: $0 BINDIR [mixed|c|http|rust [ARGUMENT...]]"
new=$(realpath "${1:?$usage}")
case ${2-} in
  "") parts=(mixed c http rust) ;;
  mixed | c | http | rust) parts=("$2") ;;
  *) echo "$usage" >&2 && exit 2 ;;
esac
arguments=("${@:3}")
cd "$(dirname "$0")/../.."
here=$PWD/tests/releases

mapfile -t releases < <(grep '^[^#]' "$here/releases.txt")
: "${releases[0]:?releases.txt lists no release}"
for release in "${releases[@]}"; do
  read -r name commit level <<<"$release"
  old=$PWD/target/releases/$name
  "$here/build.sh" "$commit" "$old"
  # The release's tests look for outside data beside their tree.
  ln -sfn "$(realpath -m "${BAYOU_TEST_DATA:-../shared}")" "$old/shared"

  for part in "${parts[@]}"; do
    printf '\n-- Release %s: %s (%d s)\n' "$name" "$part" "$SECONDS"
    case $part in
      mixed)
        BAYOU_NEW=$new BAYOU_OLD=$old/bin BAYOU_OLD_LEVEL=$level \
          python3 -B -m unittest discover --start-directory "$here" "${arguments[@]}"
        ;;
      c) "$old/tree/tests/c/run.sh" "$new" "${arguments[@]}" ;;
      http) python3 -B "$here/old_http.py" "$old" "$new" "${arguments[@]}" ;;
      rust) python3 -B "$here/old_rust.py" "$old" "${arguments[@]}" ;;
    esac
  done
done
