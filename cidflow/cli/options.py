"""The arguments that several commands share.

Ctrl-C, SIGTERM and SIGHUP: stop in good order, and say how to go on.
"""

import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Annotated, Any

import typer

from cidflow.core.errors import InputError
from cidflow.core.signals import PROGRESS_IS_SAVED, as_interrupts, fatal_signals

STORE_OPTION = typer.Option(metavar="OUT.zarr", help="The store to create, resume or extend.")

SweepArgument = Annotated[str, typer.Argument(help="A sweep file, or the name of a preset.")]
Store = Annotated[str, typer.Argument(metavar="STORE", help="The store's folder.")]
Readable = Annotated[
    str, typer.Argument(metavar="STORE", help="A store, a pack or an export; or its URL.")
]
StoreOption = Annotated[str, STORE_OPTION]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Estimator = Annotated[str, typer.Option(metavar="NAME", help="The way to compress.")]
Scan = Annotated[str, typer.Option(metavar="NAME", help="hilbert or raster.")]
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

Replace = Annotated[
    list[str] | None,
    typer.Option(metavar="LABEL", help="If this model has changed, drop its results and rerun it."),
]
AcceptChange = Annotated[
    list[str] | None,
    typer.Option(metavar="LABEL", help="If its code has changed, keep its results all the same."),
]
Precision = Annotated[
    float | None,
    typer.Option(metavar="ERROR", help="Add points, seeds or time until transitions are so sharp."),
]
Budget = Annotated[
    str | None,
    typer.Option(metavar="HOURS", help="The most core-hours to spend on that; or as in 30min."),
]
Variable = Annotated[str, typer.Option(metavar="NAME", help="The variable of the results to use.")]
Sectors = Annotated[int | None, typer.Option(metavar="N", help="Angles or vectors in N sectors.")]
Limits = Annotated[
    str | None, typer.Option(metavar="LOW,HIGH", help="The ends of the levels, or of one turn.")
]


def numbers(option: str, text: str | None) -> Any:
    if text is None:
        return None
    try:
        values = [float(word) for word in text.replace("x", ",").split(",")]
    except ValueError:
        raise InputError(f'{option} takes numbers separated by commas, got "{text}"') from None
    return values[0] if len(values) == 1 else values


@contextmanager
def joined(scheduler: str | None) -> Iterator[Any]:
    """A client of the cluster that ``--scheduler`` names, or None."""
    if scheduler is None:
        yield None
        return
    from cidflow.clusters.factory import connect

    with closing(connect(scheduler)) as client:
        yield client


def check_one_cluster(*options: object) -> None:
    if sum(option is not None for option in options) > 1:
        raise InputError("give only one of --workers, --scheduler and --cluster")


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Turn each into a KeyboardInterrupt inside, and exit with 128 plus its number."""
    with as_interrupts({signal.SIGINT, signal.SIGTERM, *fatal_signals()}) as received:
        try:
            yield
        except KeyboardInterrupt:
            with suppress(OSError):  # The terminal may be gone.
                command = shlex.join(["cidflow", *sys.argv[1:]])
                print(f"{PROGRESS_IS_SAVED} To resume:\n  {command}", file=sys.stderr)
            raise typer.Exit(128 + (received or [signal.SIGINT])[0]) from None
