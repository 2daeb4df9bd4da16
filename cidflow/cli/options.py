"""The arguments and options that several commands share, and the helpers that act on them.

Each option is an ``Annotated`` type. A command declares the option by using that type for one of
its parameters, from whose name Typer derives the flag unless the type names one.
"""

import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cidflow.cli.verbosity import logging_to_stderr
from cidflow.core.errors import InputError
from cidflow.core.signals import PROGRESS_IS_SAVED, as_interrupts, fatal_signals

if TYPE_CHECKING:
    from distributed import Client

_SIGNAL_EXIT_BASE = 128  # By the shell's convention, signal n gives the exit status 128 + n.

# Sweeps and stores
STORE_OPTION = typer.Option(metavar="OUT.zarr", help="The store to create, resume or extend.")
SweepArgument = Annotated[str, typer.Argument(help="A sweep file, or the name of a preset.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="The store's folder.")]
Readable = Annotated[
    str, typer.Argument(metavar="STORE", help="A store, a pack or an export; or its URL.")
]
StoreOption = Annotated[str, STORE_OPTION]

# Where and how the work runs
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Local workers; by default one a core.")
]
Cluster = Annotated[
    str | None, typer.Option(metavar="FILE", help="Get workers from a batch system.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Join a Dask cluster, by address or scheduler file."),
]
SliceSeconds = Annotated[
    float, typer.Option(metavar="S", help="The longest time between a run's checkpoints.")
]

# Models that have changed
Replace = Annotated[
    list[str] | None,
    typer.Option(metavar="LABEL", help="If this model has changed, drop its results and rerun it."),
]
AcceptChange = Annotated[
    list[str] | None,
    typer.Option(metavar="LABEL", help="If its code has changed, keep its results all the same."),
]

# The search for a precision
Precision = Annotated[
    float | None,
    typer.Option(metavar="ERROR", help="Add points, seeds or time until transitions are so sharp."),
]
Budget = Annotated[
    str | None,
    typer.Option(metavar="HOURS", help="The most core-hours to spend on that; or as in 30min."),
]

# What to measure
Estimator = Annotated[str, typer.Option(metavar="NAME", help="The way to compress.")]
Scan = Annotated[str, typer.Option(metavar="NAME", help="hilbert or raster.")]
Sectors = Annotated[int | None, typer.Option(metavar="N", help="Angles or vectors in N sectors.")]
Limits = Annotated[
    str | None, typer.Option(metavar="LOW,HIGH", help="The ends of the levels, or of one turn.")
]

# What to show
Variable = Annotated[str, typer.Option(metavar="NAME", help="The variable of the results to use.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _start_logging(context: typer.Context, verbosity: int) -> int:
    """Log to standard error until the command ends, if ``--verbose`` was given."""
    if verbosity:
        context.with_resource(logging_to_stderr(verbosity))
    return verbosity


Verbose = Annotated[
    int,
    typer.Option(
        "--verbose",
        "-v",
        count=True,
        callback=_start_logging,
        show_default=False,
        help="Log tasks, retries and job events to standard error. Repeat it for more detail.",
    ),
]
"""The option takes effect through its callback, so a command only has to declare it."""


def parse_numbers(option: str, text: str | None) -> Any:
    """Parse the value of an option as one float, or as a list of floats if it has several.

    The numbers are separated by commas or by "x", as in ``64x32``. `option` is the flag to name in
    an error. The result is None if the option was not given.
    """
    if text is None:
        return None
    try:
        values = [float(word) for word in text.replace("x", ",").split(",")]
    except ValueError:
        raise InputError(f'{option} takes numbers separated by commas, got "{text}"') from None
    return values[0] if len(values) == 1 else values


@contextmanager
def scheduler_client(scheduler: str | None) -> Iterator["Client | None"]:
    """Yield a client of the cluster that ``--scheduler`` names, or None without that option."""
    if scheduler is None:
        yield None
        return
    from cidflow.clusters.factory import connect

    with closing(connect(scheduler)) as client:
        yield client


def check_one_cluster(*options: object) -> None:
    """Raise InputError if more than one of the options that select a cluster was given."""
    if sum(option is not None for option in options) > 1:
        raise InputError("give only one of --workers, --scheduler and --cluster")


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Stop the block in an orderly way on Ctrl-C, SIGTERM or SIGHUP, and say how to resume.

    The signal is raised inside the block as a KeyboardInterrupt, so that the block's cleanup runs.
    The command then exits with 128 plus the signal's number.
    """
    with as_interrupts({signal.SIGINT, signal.SIGTERM, *fatal_signals()}) as received:
        try:
            yield
        except KeyboardInterrupt:
            with suppress(OSError):  # The terminal may have been closed.
                command = shlex.join(["cidflow", *sys.argv[1:]])
                print(f"{PROGRESS_IS_SAVED} To resume:\n  {command}", file=sys.stderr)
            first_signal = received[0] if received else signal.SIGINT
            raise typer.Exit(_SIGNAL_EXIT_BASE + first_signal) from None
