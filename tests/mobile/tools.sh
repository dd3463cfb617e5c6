# shellcheck shell=bash
# Sourced by the scripts beside it. Their tools go into $BAYOU_TOOLS, by default target/mobile-tools.

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
root=$(realpath "$here/../..")
tools=${BAYOU_TOOLS:-$root/target/mobile-tools}

# fetch NAME COMMAND...: runs the command in $tools/NAME, unless it has already succeeded there.
fetch() {
    local directory=$tools/$1
    [[ -e $directory/.complete ]] && return
    rm -rf "$directory"
    mkdir -p "$directory"
    (cd "$directory" && "${@:2}")
    touch "$directory/.complete"
}

from_pypi() {
    python3 -m pip install --quiet --disable-pip-version-check --no-deps --target . "$@"
}

# examples LANGUAGE GUIDE FILE: writes the guide's blocks of code to the file, unless it holds them already.
examples() {
    local code
    code=$(sed -n "/^\`\`\`$1\$/,/^\`\`\`\$/{/^\`\`\`/!p}" "$2")
    [[ -e $3 && $(<"$3") == "$code" ]] || echo "$code" >"$3"
}
