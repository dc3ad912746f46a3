"""Files in S3 and the other stores of `pyarrow.fs`, with as much of `Path` as the readers use."""

from __future__ import annotations

import contextlib
import dataclasses
import fnmatch
import functools
import glob
import hashlib
import io
import os
import re
import secrets
import stat
import urllib.parse
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from online_eb.errors import InputError, ServiceError
from online_eb.messages import log

if TYPE_CHECKING:
    from pyarrow import NativeFile
    from pyarrow.fs import FileInfo, FileSystem

# A key is taken as it is typed, so `?` starts the options only if all that follows is some.
_ADDRESS = re.compile(
    r"(?P<scheme>[a-z][a-z\d+.-]+://)"
    r"(?P<login>[^/]*@|[^/:@]*:(?!\d{1,5}/)[^@]*@|(?<=s3://)[^/:@]*:[^@]*@)?(?P<place>.*?)"
    r"(?P<options>(?:\?\w+=[^&]*(?:&\w+=[^&]*)*)?)",
    re.IGNORECASE | re.DOTALL,
)
_PASSWORD = re.compile(r"(?<=://)[^/:]*:.*@")
_OBJECT_STORES = ("s3", "gcs", "abfs")  # they have no folders to make
_READ_AHEAD = 2**20
_UPLOAD_BYTES = 2**25  # that may be in memory, on their way
_LARGEST_COPY = 5 * 2**30  # that S3 makes in one request, which is how Arrow renames


class ChangedError(ServiceError):
    """An object was replaced while it was being read."""


@dataclasses.dataclass(frozen=True, order=True)
class StorePath:
    """A file or a folder in a store. It pickles, so that Dask's workers can open it too."""

    prefix: str
    """What is shown before the key, such as "s3://". It holds no password."""
    key: PurePosixPath
    store: FileSystem = dataclasses.field(compare=False, repr=False)

    def __str__(self) -> str:
        return f"{self.prefix}{self.key}"

    def __truediv__(self, name: str) -> StorePath:
        return self._at(self.key / name)

    @property
    def name(self) -> str:
        return self.key.name

    @property
    def stem(self) -> str:
        return self.key.stem

    @property
    def suffix(self) -> str:
        return self.key.suffix

    @property
    def parts(self) -> tuple[str, ...]:
        return self.key.parts

    @property
    def parent(self) -> StorePath:
        return self._at(self.key.parent)

    @property
    def parents(self) -> list[StorePath]:
        return [self._at(key) for key in self.key.parents]

    @property
    def bucket(self) -> StorePath:
        """The topmost folder of the key."""
        return self._at(PurePosixPath(self.key.parts[0]))

    def with_name(self, name: str) -> StorePath:
        return self._at(self.key.with_name(name))

    def resolve(self) -> StorePath:
        """Return the path itself, as a store has no links and no working folder."""
        return self

    absolute = resolve

    def exists(self) -> bool:
        entry = self._entry()
        return entry.is_file() or entry.is_dir()

    def is_dir(self) -> bool:
        """Some tools mark a folder with an empty object of its name."""
        entry = self._entry()
        if entry.is_file() and not entry.info.size and self.store.type_name in _OBJECT_STORES:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                return bool(self.entries())
        return entry.is_dir()

    def is_file(self) -> bool:
        return self._entry().is_file()

    def version(self) -> object:
        """Give something that differs whenever the object is replaced."""
        with self.named_in_errors(), self.store.open_input_file(str(self.key)) as file:
            return _version_of(self, file)

    def stat(self) -> os.stat_result:
        return self._entry().stat()

    def entries(self) -> list[StoreEntry]:
        """What a folder holds, as `os.scandir` would give it."""
        from pyarrow.fs import FileSelector

        with self.named_in_errors():
            found = self.store.get_file_info(FileSelector(str(self.key)))
        entries = []
        for info in found:
            if PurePosixPath(info.path).parent == self.key and info.base_name not in (
                "",
                ".",
                "..",
            ):
                entries.append(StoreEntry(info))
            else:
                _warn_of_odd_keys(str(self))
        return entries

    def matches(self, pattern: tuple[str, ...]) -> Iterator[StorePath]:
        """What lies under this folder and fits a pattern's parts. `**` stands for any depth."""
        if not pattern:
            yield self
            return
        part, rest = pattern[0], pattern[1:]
        if part == "**":
            yield from self.matches(rest)
        try:
            entries = self.entries()
        except FileNotFoundError:
            return
        for entry in entries:
            if part == "**":
                if entry.is_dir() and rest:
                    yield from (self / entry.name).matches(pattern)
            elif _fits(entry.name, part) and (entry.is_dir() or not rest):
                yield from (self / entry.name).matches(rest)

    def open(self, mode: str = "rb", buffering: int = -1) -> BinaryIO:
        """Open the object for reading, always with a buffer, since each read is a request."""
        if mode != "rb":
            raise ValueError("a file in a store is written with `upload`")
        with self.named_in_errors():
            file = self.store.open_input_file(str(self.key))
        return io.BufferedReader(_StoreFile(self, file), _READ_AHEAD)

    def upload(self, local: Path) -> None:
        """Put a finished local file here, so that readers see all of it or none.

        Arrow completes an upload even after an error, so it goes to another key first.
        """
        if self.store.type_name == "s3" and local.stat().st_size > _LARGEST_COPY:
            log.warning("%s is too large to be renamed, so a failure would leave a part.", self)
            self._write(local, self.key)
            return
        scratch = self.key.with_name(f".{self.name[:100]}.{secrets.token_hex(4)}.tmp")
        try:
            self._write(local, scratch)
            with self.named_in_errors():
                if self.store.type_name in _OBJECT_STORES:
                    self.store.copy_file(str(scratch), str(self.key))
                else:
                    self.store.move(str(scratch), str(self.key))
        finally:
            with contextlib.suppress(OSError):
                self.store.delete_file(str(scratch))

    def remove_folder(self) -> None:
        """Remove the folder with all that it holds."""
        with self.named_in_errors():
            self.store.delete_dir(str(self.key))

    @contextlib.contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """A store that fails must not be taken for a file that is damaged or gone."""
        try:
            yield
        except FileNotFoundError:
            raise FileNotFoundError(f"{self} does not exist") from None
        except (OSError, ValueError) as error:
            raise ServiceError(f"cannot use {self}: {error}") from error

    def _write(self, local: Path, key: PurePosixPath) -> None:
        with self.named_in_errors():
            if self.store.type_name not in _OBJECT_STORES:
                self.store.create_dir(str(key.parent))
            with local.open("rb") as file, self.store.open_output_stream(str(key), None) as stream:
                while block := file.read(_UPLOAD_BYTES):
                    stream.write(block)
                    stream.flush()  # which waits for the parts that are on their way
            if self.store.get_file_info(str(key)).size != local.stat().st_size:
                raise OSError("only a part of it was uploaded")

    def _at(self, key: PurePosixPath) -> StorePath:
        return StorePath(self.prefix, key, self.store)

    def _entry(self) -> StoreEntry:
        with self.named_in_errors():
            return StoreEntry(self.store.get_file_info(str(self.key)))


Location = Path | StorePath
Address = str | os.PathLike[str] | StorePath
"""A local path, or an address such as "s3://bucket/key"."""


class StoreEntry(NamedTuple):
    """What a store says of one name, in the terms of `os.DirEntry`."""

    info: FileInfo

    @property
    def name(self) -> str:
        return str(self.info.base_name)

    def is_dir(self) -> bool:
        return bool(self.info.type.name == "Directory")

    def is_file(self) -> bool:
        return bool(self.info.is_file)

    def is_symlink(self) -> bool:
        return False

    def stat(self) -> os.stat_result:
        """Nothing is renamed in place, so a digest of the key serves as the inode."""
        if not self.is_file():
            raise FileNotFoundError(self.info.path)
        inode = int.from_bytes(hashlib.sha256(self.info.path.encode()).digest()[:6])
        seconds = (self.info.mtime_ns or 0) // 10**9  # a listing is finer than a file's own header
        fields = (stat.S_IFREG, inode, 0, 1, 0, 0, self.info.size, seconds, seconds, seconds)
        return os.stat_result(fields, {"st_mtime": seconds, "st_mtime_ns": seconds * 10**9})


class _StoreFile(io.RawIOBase):
    def __init__(self, path: StorePath, file: NativeFile) -> None:
        self._path = path
        self._file = file
        self._size: int = file.size()
        self._position = 0
        self._version = _version_of(path, file)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        if origins[whence] + offset < 0:
            raise OSError(f"cannot seek to before the start of {self._path}")
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        size = min(len(buffer), self._size - self._position)
        try:
            with self._path.named_in_errors():
                data = self._file.read_at(size, self._position)
        finally:  # each read is a request of its own, which a new object would answer just as well
            if self._path.version() != self._version:
                raise ChangedError(f"{self._path} was replaced while it was being read")
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


def is_in_store(address: Address) -> bool:
    """Whether an address is no local path. It contacts nothing."""
    if isinstance(address, str):
        return bool(_ADDRESS.fullmatch(address)) and not address.startswith("file://")
    return isinstance(address, StorePath)


def located(address: Address) -> Location:
    """The local path or the place in a store that an address stands for."""
    if isinstance(address, StorePath):
        return address
    if not isinstance(address, str) or not (parts := _ADDRESS.fullmatch(address)):
        return Path(address)
    scheme, login, place, options = parts.groups("")
    if scheme == "file://":
        return _from_file_address(address)
    from pyarrow import ArrowException
    from pyarrow.fs import FileSystem

    shown = _without_password(scheme + login + place)
    try:
        uri = scheme + urllib.parse.quote(login, "%:@") + urllib.parse.quote(place, "/:@") + options
        store, key = FileSystem.from_uri(uri)
    except (ArrowException, OSError, ImportError) as error:
        reason = _without_password(str(error).replace(options, ""))
        raise InputError(f"{shown} is in no store that can be opened: {reason}") from None
    key = PurePosixPath(key)
    prefix, found, _ = shown.rpartition(str(key))
    return StorePath(prefix if found else scheme, key, store)


def local(address: Address, what: str) -> Path:
    """A path for something that needs locks and renames, which a store does not have."""
    if is_in_store(address):
        shown = _without_password(str(address)).partition("?")[0]
        raise InputError(f"{what} must be on a disk, and {shown} is not")
    return Path(str(located(address)))


def relative(path: Location, folder: Location) -> PurePosixPath:
    """The way from a folder to something within it."""
    return PurePosixPath(*path.parts[len(folder.parts) :])


def _from_file_address(address: str) -> Path:
    from urllib.request import url2pathname

    host, slash, path = address.removeprefix("file://").partition("/")
    if host not in ("", "localhost") or not slash:
        raise InputError(f"{_without_password(address)} is no path here; write it as file:///a/b")
    return Path(url2pathname(slash + path))


def _version_of(path: StorePath, file: NativeFile) -> object:
    """Give an open object's tag. A store that has none gives the time of the last change."""
    return file.size(), file.metadata().get("ETag") or path.stat().st_mtime_ns


@functools.cache
def _warn_of_odd_keys(folder: str) -> None:
    log.warning("Keys that go on from %s with //, /./ or /../ cannot be read.", folder)


def _without_password(text: str) -> str:
    return _PASSWORD.sub("", text)


def _fits(name: str, pattern: str) -> bool:
    return fnmatch.fnmatchcase(name, pattern) if glob.has_magic(pattern) else name == pattern
