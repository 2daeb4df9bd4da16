"""The ``cidflow`` command: arguments in, one call, text out.

Commands import what they need when they run, so that ``--help`` is quick.
"""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

from cidflow.cli import analyze, measure, run, service, store
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.version import __version__

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    *(run.run, run.presets, run.remeasure, store.status),
    *(measure.measure, analyze.plot, analyze.analyze),
    *(analyze.report, analyze.export),
    *(store.pack, store.remove),
    *(service.serve, service.submit, service.cancel),
):
    _app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"cidflow {__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Computable Information Density of many-body systems.

    Exit status: 0 done, 1 failed or incomplete, 2 bad usage or input, over 128 interrupted.
    """


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"cidflow: warning: {message}", file=sys.stderr)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # A terminal that lacks ± must not cost a result.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("once", UserWarning)
            warnings.showwarning = _show_warning
            _app(prog_name="cidflow")
    except (CidflowError, OSError) as error:
        print(f"cidflow: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
