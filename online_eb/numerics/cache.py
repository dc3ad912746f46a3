"""Where compiled kernels are kept, and when they are out of date.

numba by itself watches only the file that a kernel is in, and it ignores a cache that it cannot
write to.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import hashlib
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import UserWideCacheLocator

_CONFIG: Any = numba.config  # its settings are made at run time
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from (online_eb[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class Locator(UserWideCacheLocator):
    """numba's view of one kernel's place in the cache."""

    def __init__(self, py_func: Callable[..., Any], py_file: str) -> None:
        super().__init__(py_func, py_file)
        self._module = py_func.__module__
        _remove_stale(self._module)

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_disambiguator(self) -> str:
        return f"{self._module}-{_stamp(self._module)}"  # it goes into the names of the files

    def get_source_stamp(self) -> str:
        return _stamp(self._module)


def is_cached(module: str) -> bool:
    """Whether any kernel of a module, as that now is, has been compiled."""
    return any(cache_folder().glob(f"*-{module}-{_stamp(module)}.*.nbi"))


@contextlib.contextmanager
def own_locator() -> Iterator[None]:
    """Kernels that are declared in this block use `Locator`. Other libraries' kernels do not."""
    usual = _CONFIG.CACHE_LOCATOR_CLASSES
    _CONFIG.CACHE_LOCATOR_CLASSES = f"{__name__}.{Locator.__name__}"
    try:
        yield
    finally:
        _CONFIG.CACHE_LOCATOR_CLASSES = usual


@functools.cache
def cache_folder() -> Path:
    """The first of the usual places that can be written to, or else a temporary folder.

    It is given any kernels from the places before it, as in an image that is run read-only.
    """
    places = _usual_places()
    read_only = list(itertools.takewhile(lambda place: not _is_writable(place), places))
    if len(read_only) < len(places):
        folder = places[len(read_only)]
    else:
        folder = Path(tempfile.mkdtemp(prefix="online-eb-kernels-"))
        atexit.register(_remove, folder, os.getpid())
    for place in read_only:
        with contextlib.suppress(OSError):
            _copy_kernels(place, folder)
    return folder


def is_lasting(folder: Path) -> bool:
    """Whether later runs will find what is cached in a folder."""
    return folder in _usual_places()


def _usual_places() -> list[Path]:
    own = f"online_eb-{hashlib.sha256(bytes(_PACKAGE)).hexdigest()[:8]}"  # one for each install
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [_PACKAGE / "__pycache__" / "kernels", Path(home, "numba", own)]
    if _CONFIG.CACHE_DIR:
        places.insert(0, Path(_CONFIG.CACHE_DIR, own))
    return [place for place in places if place.parts[0] != "~"]  # a user may have no home


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _copy_kernels(source: Path, target: Path) -> None:
    for path in sorted(source.glob("*.nb[ic]")):  # a kernel's code sorts before its index
        if not (target / path.name).exists():
            partial = shutil.copyfile(path, target / f"{path.name}.{os.getpid()}")
            partial.replace(target / path.name)  # another process may be looking for it


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child leaves it to its parent
        shutil.rmtree(folder, ignore_errors=True)


@functools.cache
def _remove_stale(module: str) -> None:
    for name in os.listdir(cache_folder()):
        if f"-{module}-" in name and _stamp(module) not in name:
            (cache_folder() / name).unlink(missing_ok=True)


@functools.cache
def _stamp(module: str) -> str:
    """A digest of all the modules that could hold a routine or a constant of this one's kernels."""
    modules = {module}
    unread = [module]
    while unread:
        _, imports = _source(unread.pop())
        unread += imports - modules
        modules |= imports
    digests = b"".join(_source(name)[0] for name in sorted(modules))
    return hashlib.sha256(digests).hexdigest()[:16]


@functools.cache
def _source(module: str) -> tuple[bytes, set[str]]:
    """A digest of a module's text, and the modules of this package that it imports."""
    path = _path_of(module)
    text = path.read_bytes() if path else b""
    imports = set()
    for parent, names in _IMPORT.findall(text):
        if _path_of(parent.decode()):
            imports.add(parent.decode())
        else:  # a package, whose names are modules
            imports |= {f"{parent.decode()}.{name}" for name in re.findall(r"\w+", names.decode())}
    return hashlib.sha256(text).digest(), imports


def _path_of(module: str) -> Path | None:
    """The file of a module that is not a package."""
    way = "/".join(module.split(".")[1:]) + ".py"
    # In a clone, the folder of `online_eb.batch` is beside the package.
    return next(
        (root / way for root in (_PACKAGE, _PACKAGE.parent) if (root / way).is_file()), None
    )
