"""Logging in. It happens only in `connect`, and in worker processes that repeat that call."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ee

from seamcube.errors import InputError
from seamcube_gee.faults import FAULTS, explain

_DEADLINE_MILLISECONDS = 330_000  # the service gives up after five minutes; the client never does


@dataclass(frozen=True)
class Login:
    project: str | None
    url: str | None
    credentials: Callable[[], Any] | None


_login: Login | None = None
_connecting = threading.RLock()


def connect(
    project: str | None = None,
    *,
    url: str | None = None,
    credentials: Callable[[], Any] | None = None,
) -> None:
    """Log in to Earth Engine, unless that has been done. It never opens a browser.

    Parameters
    ----------
    project
        A Google Cloud project that is registered for Earth Engine. By default, the one in
        EARTHENGINE_PROJECT, else the one from `earthengine set_project`.
    url
        Another endpoint, such as "https://earthengine-highvolume.googleapis.com".
    credentials
        A function that returns credentials; by default those from `earthengine authenticate`.
        Dask workers call it too, so that no secret travels with a lazy stack.
    """
    if credentials is not None and not callable(credentials):
        raise InputError("`credentials` must be a function that returns the credentials.")
    project = project or os.environ.get("EARTHENGINE_PROJECT") or None
    same_project = project is None or (_login is not None and project == _login.project)
    if not (ee.data.is_initialized() and same_project and url is None and credentials is None):
        _log_in(Login(project, url, credentials))


def current_login() -> Login | None:
    """What a worker needs to log in; None if the user called `ee.Initialize` instead."""
    if not ee.data.is_initialized():
        raise InputError(
            "Not connected to Earth Engine. Call `seamcube_gee.connect(project=...)` first."
        )
    return _login


def resume(login: Login | None) -> None:
    """Make sure that this process, which may be a fresh worker, is connected."""
    with _connecting:
        if ee.data.is_initialized():
            return
        if login is None:
            raise InputError(
                "This worker is not connected to Earth Engine. Open the stack after "
                "`seamcube_gee.connect(...)`, not `ee.Initialize`, and workers connect themselves."
            )
        _log_in(login)


def _log_in(login: Login) -> None:
    global _login
    with _connecting:
        try:
            given = login.credentials() if login.credentials else "persistent"
            ee.Reset()  # or an earlier login would hide that this one is refused
            ee.Initialize(given, url=login.url, project=login.project)
            ee.data.setDeadline(_DEADLINE_MILLISECONDS)
        except FAULTS as fault:
            ee.Reset()  # a refused login leaves the client believing that it is connected
            raise explain(fault, "log in") from fault
        _login = login
