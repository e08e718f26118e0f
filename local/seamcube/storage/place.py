"""A path on disk or behind an fsspec URL."""

import os
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import fsspec
from fsspec.implementations.local import LocalFileSystem

from seamcube.errors import InputError

# These have no folders: asked to make one, they would make a bucket.
_OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
_REMOTE_STAMPS = ("size", "mtime", "created", "updated", "last_modified", "LastModified", "ETag")


@dataclass(frozen=True)
class Place:
    """It holds only text, so that it means the same in another process."""

    url: str

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> "Place":
        text = os.fspath(given).removeprefix("file://")
        if "://" not in text:
            # pathlib raises for an unknown user, where a shell leaves the name as it is
            return cls(str(Path(os.path.expanduser(text)).absolute()))  # noqa: PTH111
        try:
            fsspec.core.url_to_fs(text)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot use {text}: {error}") from error
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Place":
        return Place(f"{self.url}/{name}")

    @property
    def name(self) -> str:
        return Path(self.url).name

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def can_list(self) -> bool:
        return not self.url.lower().startswith("http")

    @property
    def bucket(self) -> "Place | None":
        scheme, _, path = self.url.partition("://")
        return Place(f"{scheme}://{path.split('/')[0]}") if scheme in _OBJECT_STORES else None

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        if self.is_local:
            return LocalFileSystem()
        fs = fsspec.core.url_to_fs(self.url)[0]
        fs.invalidate_cache()  # other processes write there too
        return fs

    @property
    def chunk_options(self) -> dict[str, Any]:
        """For a file system that serves small files, which other processes write too."""
        options: dict[str, Any] = {"use_listings_cache": False} if self.bucket else {}
        if self.url.startswith(("s3://", "s3a://")):
            options["max_concurrency"] = 1  # or s3fs asks for each file's size before reading it
        return options

    @property
    def path(self) -> str:
        """The name within its file system."""
        return self.url if self.is_local else fsspec.core.url_to_fs(self.url)[1]

    def resolved(self) -> "Place":
        """Where its links lead."""
        return Place(os.path.realpath(self.url)) if self.is_local else self

    def exists(self) -> bool:
        return self.fs.exists(self.path)

    def files(self) -> list[str]:
        """Every file or link below this folder, as a name relative to it."""
        return list(self.sizes())

    def sizes(self) -> dict[str, int]:
        return {name: stamp[0] for name, stamp in self.stamps().items() if name}

    def stamps(self, follow_links: bool = False) -> dict[str, tuple[Any, ...]]:
        """For each file here, by relative name: its size, then what changes when it is written."""
        if self.is_local:
            return _local_stamps(self.url, follow_links)
        path = self.path
        return {
            name[len(path) + 1 :]: tuple(info.get(key) for key in _REMOTE_STAMPS)
            for name, info in self.fs.find(path, detail=True).items()
            if not name.endswith("/")  # the marker of a folder, as consoles and mounts write
        }

    def read(self) -> bytes:
        if self.is_local:
            return Path(self.url).read_bytes()
        fs, path = fsspec.core.url_to_fs(self.url, **self.chunk_options)
        return fs.cat_file(path)

    def open(self) -> IO[bytes]:
        """For reading parts."""
        if self.is_local:
            return Path(self.url).open("rb", buffering=0)
        return self.fs.open(self.path, "rb", cache_type="none")

    def read_if_there(self) -> bytes | None:
        try:
            return self.read()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, *parts: bytes, make_parent: bool = True) -> None:
        self.write_all(parts, make_parent)

    def write_all(self, parts: Iterable[Any], make_parent: bool = True) -> None:
        """Whole or not at all. Object stores publish on closing; a disk needs a rename."""
        if make_parent:
            self.make_parent()
        if not self.is_local:
            self.fs.pipe_file(self.path, b"".join(parts))
            return
        temporary = Path(f"{self.url}.{uuid4().hex}.tmp")
        with temporary.open("wb") as file:
            file.writelines(parts)
        temporary.replace(self.url)

    def copy_to(self, other: "Place") -> None:
        """Copy a file within one file system, as a hard link where that can be done."""
        other.make_parent()
        if self.is_local:
            Path(other.path).unlink(missing_ok=True)
            try:
                return os.link(self.path, other.path)
            except OSError:
                pass
        return self.fs.cp_file(self.path, other.path)

    def make_parent(self) -> None:
        if not self.bucket:
            self.fs.makedirs(self.path.rpartition("/")[0] or "/", exist_ok=True)

    def remove(self) -> None:
        if not self.is_local:
            for name in self.fs.find(self.path):
                self.fs.rm_file(name)
        elif Path(self.url).is_dir() and not Path(self.url).is_symlink():
            shutil.rmtree(self.path)  # fsspec would read brackets in the name as a pattern
        else:
            Path(self.path).unlink(missing_ok=True)

    def children(self) -> list[str]:
        """The names directly within this folder."""
        try:
            return [Path(name).name for name in self.fs.ls(self.path, detail=False)]
        except FileNotFoundError:
            return []


def _local_stamps(root: str, follow_links: bool) -> dict[str, tuple[Any, ...]]:
    paths = [root] if Path(root).is_file() else []
    for parent, folders, names in os.walk(root, followlinks=follow_links):
        links = [name for name in folders if Path(parent, name).is_symlink()]
        paths += [f"{parent}/{name}" for name in names + links]
    stamps = {}
    for path in paths:
        try:
            stat = os.stat(path, follow_symlinks=follow_links or os.path.isfile(path))  # noqa: PTH113, PTH116
        except FileNotFoundError:  # a writer has just renamed it
            continue
        stamps[path[len(root) + 1 :]] = stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
    return stamps
