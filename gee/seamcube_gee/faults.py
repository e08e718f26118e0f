"""What Earth Engine's refusals mean, and which of them are worth another try."""

import threading
import time
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import ee
from google.auth.exceptions import GoogleAuthError

from seamcube.errors import InputError

Result = TypeVar("Result")
Kind = Literal["passing", "too large", "lasting"]

FAULTS = (ee.EEException, GoogleAuthError, OSError)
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
# The first row with a phrase in the server's reason decides.
_MEANINGS: tuple[tuple[tuple[str, ...], Kind, str], ...] = (
    (("too many tasks",), "lasting", "Wait for tasks to finish, then repeat to submit the rest."),
    (("too many requests", "too many concurrent", "quota exceeded"), "passing", _FEWER),
    (("internal error", "unavailable"), "passing", "Repeat later: finished work is kept."),
    (
        ("memory limit", "out of memory", "timed out", "too large", "total request size"),
        "too large",
        _SMALLER,
    ),
    (("no project", "use project", "not registered", "in project"), "lasting", _PROJECT),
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
    reason = " ".join(str(fault).split())
    if isinstance(fault, OSError):
        return EarthEngineError(what, reason, "passing", "Check the network, then repeat.")
    for phrases, kind, way_out in _MEANINGS:
        if any(phrase in reason.lower() for phrase in phrases):
            return EarthEngineError(what, reason, kind, way_out)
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


def ask(request: Callable[[], Result], what: str, gate: Gate | None = None) -> Result:
    """Make a request, and repeat it after a pause only if its fault is one that passes."""
    gate, pauses = gate or Gate(1), list(_PAUSE_SECONDS)
    while True:
        try:
            with gate:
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
