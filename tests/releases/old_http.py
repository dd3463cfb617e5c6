"""Runs a release's HTTP tests on a new build: old_http.py RELEASE BINDIR [unittest's options]"""

import importlib
import os
import sys
import unittest
from pathlib import Path
from typing import Any

# Of all a release's C, HTTP and Rust API tests, only these are not run.
LEFT_OUT = {
    "test_inspector": "the page ships inside the binary, so no old page meets a new server",
}


def hide_later_routes(case: Any, release: Path) -> None:
    """The OpenAPI tests expect to know every route, so they are given only their release's."""
    set_up = case.setUp
    os.environ["BAYOU"] = str(release / "bin/bayou")
    probe = case()
    try:
        set_up(probe)
    finally:
        probe.doCleanups()

    def narrowed(self: Any) -> None:
        set_up(self)
        self.operations = {name: self.operations[name] for name in probe.operations}
        self.untried = set(self.operations)

    case.setUp = narrowed


def main() -> None:
    release, new, *options = sys.argv[1:]
    folder = Path(release, "tree/tests/http")
    # In place of this folder, which has a `harness` too.
    sys.path[0] = str(folder)
    hide_later_routes(importlib.import_module("test_openapi").OpenApi, Path(release))
    os.environ["BAYOU"] = str(Path(new, "bayou"))
    modules = sorted({file.stem for file in folder.glob("test_*.py")} - set(LEFT_OUT))
    unittest.main(module=None, argv=[sys.argv[0], *options, *modules])


if __name__ == "__main__":
    main()
