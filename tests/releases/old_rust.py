"""Runs a release's Rust API tests on this checkout's crate: old_rust.py RELEASE [libtest's options]

It links them to what `cargo test --workspace` has compiled. As a package of their own they would
select other features, and cargo would compile Bayou and much of libp2p again.
"""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

CRATES = [
    "bayou",
    "bayou_certs",
    "biblatex",
    "fastrand",
    "futures",
    "serde",
    "serde_json",
    "tempfile",
    "tokio",
]


def libraries() -> dict[str, Path]:
    command = ["cargo", "test", "--locked", "--workspace", "--test", "api", "--no-run"]
    output = subprocess.check_output([*command, "--message-format=json-render-diagnostics"])
    built = [
        (message["target"]["name"], Path(file))
        for message in map(json.loads, output.splitlines())
        if message["reason"] == "compiler-artifact"
        for file in message["filenames"]
        if file.endswith(".rlib")
    ]
    for crate in CRATES:
        if len(files := [file for name, file in built if name == crate]) != 1:
            sys.exit(f"expected cargo to build one {crate}, but it built {files}")
    return {name: file for name, file in built if name in CRATES}


def main() -> None:
    release, *options = sys.argv[1:]
    tree, tests = Path(release, "tree"), Path(release, "api-tests")
    package = tree / "node/net"
    edition = tomllib.loads((tree / "Cargo.toml").read_text())["workspace"]["package"]["edition"]
    crates = libraries()
    subprocess.run(
        [
            "rustc",
            "--test",
            f"--edition={edition}",
            "--crate-name=api",
            # What a later release deprecates must still compile.
            "--cap-lints=allow",
            f"-Ldependency={crates['tokio'].parent}",
            *(f"--extern={name}={file}" for name, file in crates.items()),
            f"-o{tests}",
            package / "tests/api/main.rs",
        ],
        env=os.environ | {"CARGO_MANIFEST_DIR": str(package)},
        check=True,
    )
    os.chdir(package)
    os.execv(tests, [tests, "--quiet", *options])


if __name__ == "__main__":
    main()
