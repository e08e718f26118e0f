"""Finished tasks' files, from Drive or Cloud Storage, with the login that Earth Engine has."""

import base64
import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from googleapiclient import discovery
from googleapiclient.http import HttpRequest, MediaIoBaseDownload

from seamcube.errors import InputError
from seamcube.progress import progress
from seamcube_gee.service.connection import credentials_and_host, named_project
from seamcube_gee.service.faults import ask
from seamcube_gee.transfer.tasks import Destination

_FOLDER = "application/vnd.google-apps.folder"
_OURS = "'me' in owners and trashed = false"
_CHUNK_BYTES = 32 * 2**20
_RETRIES = 5
_FILE = re.compile(r"(?P<task>[\w-]+?)(-\d{10}-\d{10})?\.(tif|csv)")


@dataclass(frozen=True)
class _File:
    name: str
    size: int
    md5: str | None  # Cloud Storage has none for an object that was put together from parts
    content: Callable[[], HttpRequest]


def task_of(name: str) -> str | None:
    """The prefix of the task that writes a file of this name."""
    match = _FILE.fullmatch(name)
    return match["task"] if match else None


def download(destination: Destination, tasks: set[str], folder: Path) -> None:
    """Fetch the files of the tasks with these prefixes that `folder` does not hold already."""
    listing = _in_drive if destination.kind == "drive" else _in_bucket
    listed = ask(lambda: list(listing(destination.place)), f"list {destination}")
    files = {each.name: each for each in listed if task_of(each.name) in tasks}
    held = {each.name: each for each in folder.rglob("*") if task_of(each.name) in tasks}
    wanted = [it for name, it in files.items() if name not in held or not _is(held[name], it)]
    with progress("Downloading", len(wanted)) as advance:
        for file in wanted:
            _save(file, held.get(file.name, folder / file.name))
            advance(1)
    if lost := sorted(tasks - set(map(task_of, [*files, *held]))):
        raise InputError(
            f"{destination} holds no file of the finished task {lost[0]}. If it was moved, put it "
            f"back or into {folder}; if it was deleted, export to a new folder."
        )


def _save(file: _File, path: Path) -> None:
    unfinished = path.with_name(f".{path.name}.partial")

    def attempt() -> None:
        with unfinished.open("wb") as stream:
            transfer = MediaIoBaseDownload(stream, file.content(), _CHUNK_BYTES)
            while not transfer.next_chunk(_RETRIES)[1]:
                pass
        if not _is(unfinished, file):
            raise ConnectionError("What arrived does not match the file's checksum")

    try:
        ask(attempt, f"download {file.name}")
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _is(path: Path, file: _File) -> bool:
    if path.stat().st_size != file.size or file.md5 is None:
        return path.stat().st_size == file.size
    with path.open("rb") as stream:
        found = hashlib.file_digest(stream, partial(hashlib.md5, usedforsecurity=False))
    return found.hexdigest() == file.md5


def _service(name: str, version: str) -> Any:
    credentials, host = credentials_and_host()
    # Otherwise Drive asks whether its API is enabled in the project of Google's own sign-in.
    if (
        name == "drive"
        and (project := named_project())
        and hasattr(credentials, "with_quota_project")
    ):
        credentials = credentials.with_quota_project(project)
    options = {"api_endpoint": f"{host}/{name}/{version}/"} if host else None
    return discovery.build(name, version, credentials=credentials, client_options=options)


def _pages(resource: Any, key: str, **query: Any) -> Iterator[dict[str, str]]:
    request = resource.list(**query)
    while request is not None:
        page = request.execute(num_retries=_RETRIES)
        yield from page.get(key, [])
        request = resource.list_next(request, page)


def _in_drive(folder: str) -> Iterator[_File]:
    """Oldest first. Tasks that start together can each make a folder of the same name."""
    files = _service("drive", "v3").files()
    fields = "nextPageToken,files(id,name,size,md5Checksum,createdTime)"

    def matching(terms: str) -> Iterator[dict[str, str]]:
        return _pages(files, "files", q=f"{terms} and {_OURS}", fields=fields, pageSize=1000)

    quoted = re.sub(r"['\\]", r"\\\g<0>", folder)
    folders = matching(f"name = '{quoted}' and mimeType = '{_FOLDER}'")
    found = [each for it in folders for each in matching(f"'{it['id']}' in parents")]
    for each in sorted(found, key=lambda each: each["createdTime"]):
        content = partial(files.get_media, fileId=each["id"])
        yield _File(each["name"], int(each.get("size", 0)), each.get("md5Checksum"), content)


def _in_bucket(place: str) -> Iterator[_File]:
    objects = _service("storage", "v1").objects()
    bucket, prefix = f"{place}/".split("/", 1)
    for each in _pages(objects, "items", bucket=bucket, prefix=prefix):
        md5 = base64.b64decode(each["md5Hash"]).hex() if "md5Hash" in each else None
        content = partial(objects.get_media, bucket=bucket, object=each["name"])
        yield _File(each["name"].removeprefix(prefix), int(each["size"]), md5, content)
