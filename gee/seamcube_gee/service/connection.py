"""Logging in. It happens only in `connect`, and in worker processes that repeat that call."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlsplit

import ee

from seamcube.errors import InputError
from seamcube_gee.service.faults import FAULTS, explain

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
    high_volume: bool = False,
) -> None:
    """Log in to Earth Engine, unless that has been done. It never opens a browser.

    Parameters
    ----------
    project
        A Google Cloud project that is registered for Earth Engine. By default, the one in
        EARTHENGINE_PROJECT, else the one from `earthengine set_project`.
    url
        Another endpoint. One that is not Google's is asked for exported files too.
    credentials
        A function that returns credentials; by default those from `earthengine authenticate`.
        Dask workers call it too, so that no secret travels with a lazy stack.
    high_volume
        Use Google's high-volume endpoint, unless another `url` has been named. It suits large
        pulls of pixels, and not sites or priors, since it caches less.
    """
    if credentials is not None and not callable(credentials):
        raise InputError("`credentials` must be a function that returns the credentials.")
    project = project or os.environ.get("EARTHENGINE_PROJECT") or None
    same_project = project is None or (_login is not None and project == _login.project)
    login = Login(project, url, credentials)
    connected = ee.data.is_initialized() and same_project and url is None and credentials is None
    if connected and _login is not None:
        login = _login
    elif connected and high_volume:
        raise InputError(
            "You have logged in with `ee.Initialize`. Give it "
            "`url=ee.data.HIGH_VOLUME_API_BASE_URL`, or name the project in `connect`."
        )
    if high_volume and login.url is None:
        _log_in(replace(login, url=ee.data.HIGH_VOLUME_API_BASE_URL))
    elif not connected:
        _log_in(login)


def current_login() -> Login | None:
    """What a worker needs to log in; None if the user called `ee.Initialize` instead."""
    if not ee.data.is_initialized():
        raise InputError(
            "Not connected to Earth Engine. Call `seamcube_gee.connect(project=...)` first."
        )
    return _login


def credentials_and_host() -> tuple[Any, str | None]:
    """The client's own, which it has no public call for. The host is None if it is Google's."""
    current_login()
    state = ee.data._get_state()
    url = str(state.cloud_api_base_url).rstrip("/")
    is_googles = str(urlsplit(url).hostname).endswith(".googleapis.com")
    return state.credentials, None if is_googles else url


def current_project() -> str:
    return str(ee.data._get_state().cloud_api_user_project)


def named_project() -> str | None:
    """None if the client has fallen back on its legacy project."""
    project = current_project()
    return None if project == ee.data.DEFAULT_CLOUD_API_USER_PROJECT else project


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
