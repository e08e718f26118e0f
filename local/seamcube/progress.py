"""What long work shows: a bar in a terminal or notebook, and nothing in a pipe."""

import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

Advance = Callable[[float], None]

command_began: ContextVar[float] = ContextVar("command_began")  # by `time.perf_counter`

_QUIET_SECONDS = 1.0
_one_bar = threading.Lock()


def ignore(amount: float) -> None:
    """The `Advance` of work that nobody watches."""


@contextmanager
def progress(description: str, total: float = 1.0) -> Iterator[Advance]:
    """Yield a function that adds finished work. Quick work, and work within work, shows no bar."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter) or not _one_bar.acquire(blocking=False):
        yield ignore
        return
    bar, started = Progress(console=console, transient=True), time.monotonic()
    task = bar.add_task(escape(description), total=total)

    def advance(amount: float) -> None:
        bar.advance(task, amount)
        if time.monotonic() - started > _QUIET_SECONDS:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
        _one_bar.release()


def compiling_seconds() -> float:
    """How long numba has compiled, or loaded compiled code, since this was first called."""
    return _compiling().seconds


@cache
def _compiling() -> Any:
    from numba.core import event

    class Clock(event.Listener):
        """Threads that wait for the compiler, and its own recursion, count once."""

        def __init__(self) -> None:
            self.lock, self.depth, self.since, self.seconds = threading.Lock(), 0, 0.0, 0.0
            self.usual = gc.get_threshold()

        def on_start(self, started: Any) -> None:
            self.tick(1)

        def on_end(self, ended: Any) -> None:
            self.tick(-1)

        def tick(self, change: int) -> None:
            with self.lock:
                now = time.perf_counter()
                self.seconds += (now - self.since) * (self.depth > 0)
                self.depth, self.since = max(self.depth + change, 0), now
                # The compiler makes millions of objects, which the collector would keep going over.
                if self.depth == 1 and change > 0:
                    self.usual = gc.get_threshold()
                    gc.set_threshold(100_000 if self.usual[0] else 0)
                elif not self.depth:
                    gc.set_threshold(*self.usual)

    event.register("numba:compiler_lock", clock := Clock())
    return clock


@cache
def announce_compilation() -> None:
    """Say so, once, if numba has to compile seamcube's code instead of loading it from disk."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, started: Any) -> None:
            if not self.said and str(started.data["dispatcher"].__module__).startswith("seamcube"):
                self.said = True
                print(
                    "seamcube is compiling for this machine; later runs skip this.", file=sys.stderr
                )

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
    _compiling()
