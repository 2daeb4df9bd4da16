"""`import_files`: a series of frames, measured and put into a store as one run."""

import math
import numbers
import tempfile
import warnings
from collections.abc import Sequence, Sized
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cidflow.api.files import measured_frames
from cidflow.core.axes import Axes, Control, default_unit, parse_axis
from cidflow.core.errors import InputError, closest_name
from cidflow.core.signals import interruptible
from cidflow.core.validation import check_control_name, check_label, error_context
from cidflow.measure.estimators import check_method
from cidflow.models.fields import Field
from cidflow.readers.options import Options
from cidflow.readers.series import Quantized
from cidflow.sources.frames import grid_field, storable
from cidflow.store.extension import Request
from cidflow.store.format.layout import snapshot_chunks
from cidflow.store.format.location import StorePath, store_root
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.importing import Imported, import_run
from cidflow.store.reader import open_results
from cidflow.store.writer import plan_extension
from cidflow.sweep.measurements import Compression, error_variables

if TYPE_CHECKING:
    from distributed import Client


@interruptible("Stopped.")
def import_files(
    files: Any,
    store: StorePath,
    *,
    model: str,
    density: float | None = None,
    temperature: float | None = None,
    control: str | None = None,
    seed: int = 0,
    time: float | Sequence[float] | None = None,
    estimator: str = "lz77",
    scan: str = "hilbert",
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Put a series of frames into a store as one run, so that the analysis and plots apply to it.

    Call it once for each value of the control and each seed; a sweep of ``kind = "files"`` takes in
    a whole tree. All runs of a `model` must be quantized alike, so give the threshold or the bins.
    Nothing is written until every frame has been read.

    Parameters
    ----------
    files
        As for `measure_files`: files, or arrays.
    model, seed
        The run's label and its number.
    density, temperature
        Its value of the control. Any other control is given under its own name, as in
        ``noise=0.2``.
    control
        That name. It is needed only where it could be a misspelt option.
    time
        The frames' times, or the interval between frames. By default the times that the files
        give, or else 0, 1, 2, ...
    estimator, scan
        A further variable to compute beside ``cid``.

    The other arguments are those of `measure_files`. It returns the store's results.
    """
    check_method(estimator, scan)
    check_label(model)
    swept, value = _control(control, {"density": density, "temperature": temperature}, options)
    seeds, root, main = parse_axis("seed", [seed]), store_root(store), Compression()
    further = {m.name: m for m in [Compression(estimator, scan)] if m != main}
    beside = {k: j for name, m in further.items() for k, j in error_variables(name, m).items()}
    variables = {name: m.attrs for name, m in (further | beside).items()}
    earlier = plan_extension(root, Request(swept, {}, variables)).before.models.get(model)
    if len(getattr(files, "shape", ())) == 2 and isinstance(time, Sized) and len(time) > 1:
        options.setdefault("dimensions", 1)  # a row for each time

    recipes, codes = [main, *further.values()], dict[str, int]()
    with tempfile.TemporaryDirectory() as spool:
        snapshots: list[Imported] = []
        first, own_times = None, []
        stream = measured_frames(files, options, recipes, client, workers, progress)
        for item, (result, *others) in stream:
            first = first or item
            with error_context(item.place):
                field = _field(item, first)
                grid = storable(item.grid, lambda name: codes.setdefault(name, len(codes)))
                data = snapshot_chunks(root, model, "grid", field).encode(grid)
            (chunk := Path(spool, str(len(snapshots)))).write_bytes(data)
            extra = {name: other.cid for name, other in zip(further, others, strict=True)}
            extra |= {name: float(getattr(others[0], j.part)) for name, j in beside.items()}
            snapshots.append(Imported(chunk, {**vars(result), **extra}))
            own_times.append(item.frame.time)
        assert first is not None
        if swept.name in field.dims:
            raise InputError(
                f'the control cannot be named "{swept.name}", as an axis of the grid is'
            )
        before = (
            earlier.fields["grid"].attrs.get("bin_size") if earlier and earlier.fields else None
        )
        size = field.attrs.get("bin_size")
        if before and size and not math.isclose(before, size, rel_tol=0.1):
            warnings.warn(
                f'the bins are {size:.3g} wide, and in the first run of "{model}" '
                f"{before:.3g}; CID depends on that",
                stacklevel=2,
            )
        times, unit = _times(time, own_times)
        stored = StoredModel(
            "imported", {"quantization": first.quantization}, {"grid": field}, {}, unit
        )
        models = {model: stored.with_request(Axes((value,), times, seeds))}
        import_run(root, Request(swept, models, variables), snapshots)
    return open_results(root).load(scheduler="synchronous")


def _control(
    name: str | None, usual: dict[str, Any], options: dict[str, Any]
) -> tuple[Control, float]:
    """The control and its value, which is taken out of `options` if it is there."""
    given = {key: value for key, value in usual.items() if value is not None}
    others = [key for key in options if key not in Options.model_fields]
    if name is None and not given and len(others) == 1:
        typo = closest_name(others[0], Options.model_fields, cutoff=0.8)
        name = None if typo or not isinstance(options[others[0]], numbers.Real) else others[0]
    if name in options:
        given[name] = options.pop(name)
    if len(given) != 1 or (name is not None and name not in given):
        raise InputError(
            "give the run's density, or else its temperature, or another control: noise=0.2"
        )
    ((name, value),) = given.items()
    check_control_name(name)
    with error_context(name):
        (value,) = parse_axis(name, [value])
    return Control(name, unit=default_unit(name)), value


def _field(item: Quantized, first: Quantized) -> Field:
    if (item.grid.shape, item.quantization) != (first.grid.shape, first.quantization):
        raise InputError(
            f"it has shape {item.grid.shape} and {item.quantization}, where the first frame has "
            f"{first.grid.shape} and {first.quantization}; a run's frames must be alike"
        )
    return grid_field(first)


def _times(given: Any, own: list[float]) -> tuple[tuple[float, ...], str]:
    """The frames' times in their order, and the name of their unit."""
    if given is None:
        timed = np.isfinite(own).all()
        times, unit = (own, "as imported") if timed else (range(len(own)), "frames")
    else:
        steps = np.diff(own)
        # Where the files number their frames, one that is missing leaves a gap.
        counted = len(steps) and (steps > 0).all()
        numbers = np.subtract(own, own[0]) / steps.min() if counted else np.arange(len(own))
        times = given * numbers if np.ndim(given) == 0 else given
        unit = "as imported"
    with error_context("time"):
        if len(times) != len(own):
            raise InputError(f"there are {len(own)} frames and {len(times)} times")
        parse_axis("time", times)
        return tuple(parse_axis("time", [moment])[0] for moment in times), unit
