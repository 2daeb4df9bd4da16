"""The ``cidflow`` command line.

Each command is a function in one of this package's modules. It parses its arguments, calls the
library and prints the result. Its docstring is its ``--help`` text. Commands import heavy modules
only when they run, so that ``--help`` starts quickly.

This module registers the commands, and turns errors and warnings into messages and exit statuses.
"""

import io
import sys
import warnings
from typing import Annotated, Any

import typer

from cidflow.cli import analyze, measure, run, service, store
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.version import __version__

_EXIT_FAILED = 1
_EXIT_BAD_INPUT = 2

# In the order in which ``--help`` lists them.
_COMMANDS = (
    run.run,
    run.presets,
    run.remeasure,
    store.status,
    measure.measure,
    analyze.plot,
    analyze.analyze,
    analyze.report,
    analyze.export,
    store.pack,
    store.remove,
    service.serve,
    service.submit,
    service.cancel,
)

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in _COMMANDS:
    _app.command()(_command)


def _show_version(requested: bool) -> None:
    if requested:
        print(f"cidflow {__version__}")
        raise typer.Exit


@_app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Computable Information Density of many-body systems.

    Exit status: 0 done, 1 failed or incomplete, 2 bad usage or input, over 128 interrupted.
    """


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    """Print a warning without its source location. This replaces `warnings.showwarning`."""
    print(f"cidflow: warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command that `sys.argv` names, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Print the result even on a terminal that cannot encode a character such as ±.
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("once", UserWarning)
            warnings.showwarning = _show_warning
            _app(prog_name="cidflow")
    except (CidflowError, OSError) as error:
        print(f"cidflow: {error}", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT if isinstance(error, InputError) else _EXIT_FAILED)
