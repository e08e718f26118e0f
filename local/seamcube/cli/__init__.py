"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import atexit
import gc
import sys
import time
import warnings
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import Annotated, Any

import typer

from seamcube._version import __version__
from seamcube.errors import InputError, InputWarning
from seamcube.progress import command_began


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input is told in a line or two, with exit status 2."""
    if arguments is None:
        # Imports and compiling make millions of lasting objects, and going over them again and
        # again would take a fifth of a short run. Arrays are freed without the collector.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        command_began.set(time.perf_counter())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = _show_warning
            _application()(arguments, prog_name="seamcube")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def _application() -> typer.Typer:
    from seamcube.cli import (
        demo,
        extract,
        fuse,
        info,
        phenology,
        plot,
        prior,
        reconstruct,
        stac,
        validate,
    )

    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for command in (demo.demo, info.info, reconstruct.reconstruct, fuse.fuse, validate.validate):
        app.command()(command)
    for answer in (extract.extract, phenology.phenology, plot.plot):
        app.command()(answer)
    app.add_typer(prior.app, name="prior")
    app.add_typer(stac.app, name="stac")
    for plugin in entry_points(group="seamcube.commands"):
        app.add_typer(plugin.load(), name=plugin.name)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"seamcube {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Seamless daily surface reflectance from cloudy satellite observations."""


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
