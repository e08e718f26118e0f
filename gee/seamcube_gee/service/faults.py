"""What Earth Engine's refusals mean, and which of them are worth another try."""

import errno
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPException
from typing import Any, Literal, TypeVar

import ee
from google.auth.exceptions import GoogleAuthError, TransportError
from googleapiclient.errors import HttpError
from httplib2 import HttpLib2Error

from seamcube.errors import InputError

Result = TypeVar("Result")
Kind = Literal["passing", "too large", "lasting"]

_BROKEN = (OSError, HTTPException, HttpLib2Error, TransportError)
FAULTS = (ee.EEException, GoogleAuthError, HttpError, *_BROKEN)
WORKLOAD_TAG = "seamcube"
# The client has by then tried a 429, a 5xx or a broken connection six times in about half a minute.
_PAUSE_SECONDS = (20, 60)
_REQUESTS_TO_WIDEN = 50

_SIGN_IN = "Run `earthengine authenticate` once, then try again."
_PROJECT = (
    "Name a Google Cloud project that is registered for Earth Engine: "
    "`connect(project=...)`, --project or EARTHENGINE_PROJECT."
)
_FEWER = "Lower `workers` (--workers) and repeat: finished work is kept."
_SMALLER = "Lower `workers` (--workers) and repeat, or use `export`, whose tasks get more room."
_LATER = "Repeat later: finished work is kept."
_DRIVE = (
    "Enable the Google Drive API in your Cloud project, and sign in with `earthengine "
    "authenticate`; or download the files in a browser."
)
# The first row with a phrase in the server's reason decides.
_MEANINGS: tuple[tuple[tuple[str, ...], Kind, str], ...] = (
    (("too many tasks",), "lasting", "Wait for tasks to finish, then repeat to submit the rest."),
    (("too many requests", "too many concurrent", "quota exceeded"), "passing", _FEWER),
    (("memory limit", "memory capacity", "out of memory"), "too large", _SMALLER),
    (("internal error", "unavailable", "capacity exceeded", "gateway"), "passing", _LATER),
    (("timed out", "too large", "total request size"), "too large", _SMALLER),
    (("drive api", "authentication scopes"), "lasting", _DRIVE),
    (("no project", "use project", "not registered", "in project"), "lasting", _PROJECT),
    (("project 'projects/", "not found or deleted"), "lasting", _PROJECT),
    (("bucket", "storage.objects"), "lasting", "Check the bucket's name, and your access to it."),
    (("authorize", "authenticat", "credentials", "invalid_grant"), "lasting", _SIGN_IN),
    (("not found", "did not match"), "lasting", "Check the ids in `collections` (--collection)."),
)


class EarthEngineError(InputError):
    """Earth Engine refused or failed. The message gives its reason and the way out."""

    def __init__(self, what: str, reason: str, kind: Kind, way_out: str) -> None:
        super().__init__(what, reason, kind, way_out)
        self.what, self.reason, self.kind, self.way_out = what, reason, kind, way_out

    def __str__(self) -> str:
        return f"Earth Engine could not {self.what}: {self.reason.rstrip('.')}. {self.way_out}"

    @property
    def may_pass_in_parts(self) -> bool:
        """Whether a smaller request might succeed."""
        crowded = ("internal error", "concurrent aggregations")
        return self.kind == "too large" or any(each in self.reason.lower() for each in crowded)


def explain(fault: BaseException | str, what: str) -> EarthEngineError:
    """A fault of the client, or a failed task's message, as an error with a way out."""
    reason = " ".join(str(fault.reason if isinstance(fault, HttpError) else fault).split())
    if getattr(fault, "errno", None) in (errno.ENOSPC, errno.EACCES, errno.EROFS):
        return EarthEngineError(what, reason, "lasting", "Check the disk, then repeat.")
    if isinstance(fault, _BROKEN):
        return EarthEngineError(what, reason, "passing", "Check the network, then repeat.")
    for phrases, kind, way_out in _MEANINGS:
        if any(phrase in reason.lower() for phrase in phrases):
            return EarthEngineError(what, reason, kind, way_out)
    cause = fault if isinstance(fault, HttpError) else getattr(fault, "__context__", None)
    if isinstance(cause, HttpError) and (cause.status_code >= 500 or cause.status_code == 429):
        return EarthEngineError(what, reason, "passing", _LATER)
    return EarthEngineError(what, reason, "lasting", "`seamcube gee check` may show the cause.")


class Gate:
    """Bounds the requests in flight. It halves when the service says so, and slowly reopens."""

    def __init__(self, widest: int) -> None:
        self._widest, self._width = widest, float(widest)
        self._inside, self._changed = 0, threading.Condition()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Gate, (self._widest,)

    def __enter__(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._inside + 1 <= self._width)
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._changed:
            self._inside -= 1
            self._width = min(self._width + 1 / _REQUESTS_TO_WIDEN, self._widest)
            self._changed.notify_all()

    def narrow(self) -> None:
        with self._changed:
            self._width = max(self._width / 2, 1)


_tagging, _tagged_requests = threading.Lock(), set[object]()


@contextmanager
def _tagged() -> Iterator[None]:
    """The client has one tag for the process. Ours stands only while we ask, and yields to any."""
    this = object()
    with _tagging:
        if _tagged_requests or not ee.data.getWorkloadTag():
            _tagged_requests.add(this)
            ee.data.setWorkloadTag(WORKLOAD_TAG)
    try:
        yield
    finally:
        with _tagging:
            if _tagged_requests == {this}:
                ee.data.setWorkloadTag("")
            _tagged_requests.discard(this)


def ask(request: Callable[[], Result], what: str, gate: Gate | None = None) -> Result:
    """Make a request, and repeat it after a pause only if its fault is one that passes."""
    gate, pauses = gate or Gate(1), list(_PAUSE_SECONDS)
    while True:
        try:
            with gate, _tagged():
                return request()
        except FAULTS as fault:
            error = explain(fault, what)
            if error.kind != "passing" or not pauses:
                raise error from fault
        gate.narrow()
        time.sleep(pauses.pop(0))


def fetch(value: ee.ComputedObject, what: str, gate: Gate | None = None) -> Any:
    """Have the server compute a value."""
    return ask(value.getInfo, what, gate)
