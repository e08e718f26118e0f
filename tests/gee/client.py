"""Points the real client at the stand-in, here or in another process, and at nothing else."""

import os

import ee
import google.auth
import pytest
from google.auth.credentials import AnonymousCredentials
from pytest_socket import socket_allow_hosts

import seamcube_gee
from tests.standin.service import PROJECT

_PROXIES = ("http_proxy", "https_proxy", "all_proxy")


def _forbidden(*arguments, **options):
    raise AssertionError("A test reached for real credentials.")


def confine(monkeypatch):
    # `Initialize` fetches this list from the web, whatever URL it is given.
    monkeypatch.setattr(ee.deprecation, "_DEPRECATED_ASSETS_URL", "data:application/json,{}")
    monkeypatch.setattr(ee.data, "get_persistent_credentials", _forbidden)
    monkeypatch.setattr(ee, "Authenticate", _forbidden)
    monkeypatch.setattr(google.auth, "default", _forbidden)
    for name in list(os.environ):
        if name.lower() in _PROXIES or name.startswith(("EARTHENGINE_", "GOOGLE_")):
            monkeypatch.delenv(name)


def confine_process():
    """For a kernel or worker, which pytest's own block on sockets does not reach."""
    socket_allow_hosts(["127.0.0.1", "::1"], allow_unix_socket=True)
    confine(pytest.MonkeyPatch())


def anonymous():
    """Credentials for `connect`. A worker that asks for them is confined before it logs in."""
    if ee.data.get_persistent_credentials is not _forbidden:
        confine_process()
    return AnonymousCredentials()


def connect(url):
    seamcube_gee.connect(PROJECT, url=url, credentials=anonymous)
