"""The commands ``serve``, ``submit`` and ``cancel``.

Their docstrings are their help texts. Each imports what it needs when it is called, so that the
command line starts quickly.
"""

import contextlib
import shlex
import sys
import time

from cidflow.cli.options import (
    AcceptChange,
    Budget,
    Cluster,
    Precision,
    Replace,
    SliceSeconds,
    Store,
    StoreOption,
    SweepArgument,
    Verbose,
    Workers,
    stopping_on_signals,
)
from cidflow.core.errors import InputError


def serve(workers: Workers = None, cluster: Cluster = None, verbose: Verbose = 0) -> None:
    """Keep a cluster, and drive the sweeps that are submitted, until stopped."""
    with stopping_on_signals():
        from cidflow.clusters.factory import choose_pool
        from cidflow.service import serving

        serving.serve(choose_pool(workers=workers, cluster=cluster), report=_print_with_time)


def submit(
    sweep: SweepArgument,
    store: StoreOption,
    slice_seconds: SliceSeconds = 60.0,
    replace: Replace = None,
    accept_change: AcceptChange = None,
    precision: Precision = None,
    budget: Budget = None,
) -> None:
    """Hand a sweep to the service, and return at once."""
    from cidflow.service import submitting, tickets

    # Without a service, a thread would drive the sweep, and stop as soon as this command exits.
    if not tickets.service_is_running():
        raise InputError("no service is running; start one with `cidflow serve`, or use `run`")
    job = submitting.submit(
        sweep,
        store,
        slice_seconds=slice_seconds,
        replace=replace or (),
        accept_change=accept_change or (),
        precision=precision,
        budget=budget,
    )
    print(f"Submitted. To follow it: cidflow status {shlex.quote(str(job.store))}")


def cancel(store: Store) -> None:
    """Stop the sweep that is running in a store, keeping what is done."""
    from cidflow.service.job import Job

    was_active = Job(store).cancel()
    print("Cancelled." if was_active else "No sweep is running there.")


def _print_with_time(message: str) -> None:
    """Print a line of the service's output to standard error, after the date and time."""
    with contextlib.suppress(OSError):  # The log may lie on the file system that is in trouble.
        print(time.strftime("%F %T"), message, file=sys.stderr, flush=True)
