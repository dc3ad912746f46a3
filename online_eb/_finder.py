"""Finding the modules that are not where their names say.

In a clone, the source of `online_eb.batch` is the top-level folder `batch`. And pickles of format
version 1 name modules that have since moved.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

_PACKAGE = Path(__file__).parent

# For each module that is gone, the names that were imported from it or pickled, and their homes.
_MOVED: dict[str, dict[str, str | None]] = {
    "comparison": {"Comparison": "monitoring.comparison"},
    "io.models": {"load": "persistence.models"},
    "io.state": {"StateFolder": "persistence.state"},
    "mixing.ledger": {"Ledger": None},
    "mixing.records": {"Records": "records.records"},
    "mixing.snapshot": {"Snapshot": "records.snapshot"},
    "monitor": {"MergingMonitor": "monitoring.monitor"},
    "newton.fields": {"Fields": None},
}


class Retired:
    """Stands in for a class with no home any more, and holds the attributes that were pickled."""


class _Finder:
    """A finder and a loader, as `sys.meta_path` takes them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != __package__:
            return None
        if module in _MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        beside = _PACKAGE.parent / "batch" / "__init__.py"
        if module == "batch" and not (_PACKAGE / "batch").is_dir() and beside.is_file():
            return importlib.util.spec_from_file_location(name, beside)
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        for name, home in _MOVED[module.__name__.partition(".")[2]].items():
            if home is None:
                setattr(module, name, Retired)
            else:
                setattr(
                    module, name, getattr(importlib.import_module(f"{__package__}.{home}"), name)
                )


def install() -> None:
    """Go ahead of the other finders, so that a clone never mixes with an installed copy."""
    sys.meta_path.insert(0, _Finder())
