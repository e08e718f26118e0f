"""Output is written beside its final place and then moved there, so none is left half written."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from seamcube.errors import InputError

_STORE_MARKS = ("zarr.json", ".zgroup", "seamcube.json")


def check_destination(path: Path, overwrite: bool) -> None:
    """Raise `InputError` if writing `path` would destroy something that it should not."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if path.is_dir() and not any((path / mark).exists() for mark in _STORE_MARKS):
        raise InputError(f"{path} is a folder with other files in it. Choose a new or empty one.")
    if not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, or pass overwrite=True (--overwrite)."
        )


@contextmanager
def staged(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path of the same name, for a file or a folder; move it on success."""
    path = Path(path).expanduser().absolute()
    check_destination(path, overwrite)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".seamcube-", dir=path.parent) as folder:
            yield Path(folder, path.name)
            move_into_place(Path(folder, path.name), path, overwrite)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Check the free space and permissions there, or choose another place."
        ) from error


def move_into_place(finished: Path, path: Path, overwrite: bool) -> None:
    """Replace `path`. An old folder is deleted only once the new one has taken its name."""
    check_destination(path, overwrite)
    if not path.exists() or not (path.is_dir() or finished.is_dir()):
        finished.replace(path)
        return
    aside = Path(tempfile.mkdtemp(prefix=".seamcube-replaced-", dir=path.parent))
    path.rename(aside / path.name)
    try:
        finished.rename(path)
    except OSError:
        (aside / path.name).rename(path)
        aside.rmdir()
        raise
    shutil.rmtree(aside)
