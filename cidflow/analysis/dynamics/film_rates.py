"""Order in time: the entropy rate and the entropy production of a film, or of each in a stack."""

import functools
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from cidflow.analysis.stacks import map_lattices, stack_dims
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.measure.symbols import MAX_DIMENSIONS, as_array
from cidflow.measure.temporal import rates
from cidflow.measure.temporal.rates import DOUBTS, METHODS, Rate
from cidflow.measure.temporal.steadiness import is_steady
from cidflow.models.fields import LATTICE_DIMS

_PART = xr.DataArray(range(3), dims="part")


def entropy_rate(film: Any, *, reach: int | None = None) -> xr.Dataset:
    """The bits a site that each frame adds to the ones before it.

    Each site is predicted from the frames before and from the earlier sites of its own, by a model
    that was learnt on other parts of the film. So it is an upper estimate.

    Parameters
    ----------
    film
        Symbols, as for `cidflow.cid`, with time as the first axis. A DataArray has time along
        ``frame``, or else ``time``; a sweep's other dimensions are kept, lazily. Of a stack from
        `cidflow.open_snapshots`, ``film`` is taken if it has one, and otherwise ``grid``.
    reach
        The largest drift to look for, in sites a frame along each axis. By default it is 16, 8 or
        3 in one, two or three dimensions, and never more than a third of the side.

    Returns
    -------
    A Dataset with ``rate`` and its ``error``. ``reliable`` is false if there is a ``doubt``, which
    is also given as a warning unless the result is lazy.

    Examples
    --------
    >>> import numpy as np
    >>> flips = np.random.default_rng(0).random((250, 1000)) < 0.1
    >>> round(entropy_rate(flips.cumsum(axis=0)[50:] % 2).rate.item(), 2)
    0.47
    """
    if reach is not None and not (isinstance(reach, Integral) and reach >= 0):
        raise InputError(f"reach must be a whole number of sites, got {reach!r}")
    film, dims = _film(film)
    parts = map_lattices(functools.partial(_rate, reach=reach), film, dims, _PART)
    return _labelled(parts, "entropy rate")


def entropy_production(
    film: Any,
    *,
    window: int | None = None,
    step: int | None = None,
    reverse: Mapping[Any, Any] | Sequence[int] | None = None,
    method: str = "context",
) -> xr.Dataset:
    """How unlike a film is to its own reversal, in nats a frame: a lower bound on dissipation.

    It is 0 in equilibrium. It holds for a steady state, at this resolution in space and time.
    A large frame is taken site by site. If its sites change together, as when particles hop, that
    may count one current at several of them: it is then no bound, and ``doubt`` says so.

    Parameters
    ----------
    film
        A series of symbols, or a film or a stack as for `entropy_rate`.
    window, step
        Give a map: the rate of each cube of `window` sites a side, seen on its own. The cubes lie
        side by side, or slide by `step` sites. Their rates do not add up to that of the whole.
    reverse
        What symbols become when time is reversed, as a heading or a velocity changes sign: a dict
        such as ``{1: -1}``, or a list of what 0, 1, 2, ... become. Others stay as they are.
    method
        ``"context"`` fits a context tree to half the film, and scores the other half backwards
        less forwards. ``"cross-parsing"`` is the estimate of the literature. It is often 5 to 15%
        off at a million steps, and more with many symbols. Its error is only its scatter, and each
        frame is one symbol to it.

    Returns
    -------
    A Dataset as from `entropy_rate`. ``rate`` is NaN if there are too few frames for so many
    symbols. A map keeps the lattice's dimensions, which count the cubes' centres, and has the
    film's mean as ``picture``.

    Examples
    --------
    >>> import numpy as np
    >>> steps = np.random.default_rng(0).choice([1, 1, 0, -1], 10**6)
    >>> round(entropy_production(steps.cumsum() % 3).rate.item(), 2)  # (1/2 - 1/4) ln 2
    0.17
    """
    if method not in METHODS:
        raise InputError(unknown_name_message("method", method, METHODS))
    film, dims = _film(film)
    table = rates.reversal(film.attrs.get("reverse") if reverse is None else reverse)
    options: dict[str, Any] = {"reverse": table, "method": method}
    describe = functools.partial(_labelled, name="entropy production")
    if window is None:
        if step is not None:
            raise InputError("step moves a window; give window too")
        return describe(map_lattices(functools.partial(_production, **options), film, dims, _PART))
    step, space = window if step is None else step, dims[1:]
    side = min((film.sizes[dim] for dim in space), default=0)
    if not (
        isinstance(window, Integral)
        and isinstance(step, Integral)
        and 0 < window <= side
        and step > 0
    ):
        what = f"a whole number from 1 to {side}, and step at least 1"
        raise InputError(f"window must be {what}" if space else "a series has no room for a window")
    axes = [
        xr.DataArray(
            np.arange(0, film.sizes[dim] - window + 1, step) + (window - 1) / 2,
            dims=dim,
            attrs={"units": "sites"},
        )
        for dim in space
    ]
    measure = functools.partial(_map, window=window, step=step, **options)
    found = describe(map_lattices(measure, film, dims, *axes, _PART))
    if film.dtype.kind in "biuf":
        picture = film.mean(dims[0]).drop_vars(space, errors="ignore")
        names = {
            dim: f"site_{own}" for dim, own in zip(space, LATTICE_DIMS[-len(space) :], strict=True)
        }
        found["picture"] = picture.rename(names)
        found["picture"].attrs = {k: v for k, v in film.attrs.items() if k == "origin"}
    return found


def _film(data: Any) -> tuple[xr.DataArray, list[str]]:
    """With each film in one chunk; and its dimensions, time first."""
    if isinstance(data, xr.Dataset):
        if not (names := [name for name in ("film", "grid") if name in data]):
            raise InputError('the Dataset has no "film" and no "grid"; pass one of its DataArrays')
        data = data[names[0]]
    if not isinstance(data, xr.DataArray):
        array = as_array(data)
        if not 1 <= array.ndim <= MAX_DIMENSIONS + 1:
            raise InputError(f"a film has an axis of time, and then 0 to {MAX_DIMENSIONS} of space")
        data = xr.DataArray(
            array, dims=("frame", *LATTICE_DIMS[len(LATTICE_DIMS) + 1 - array.ndim :])
        )
        if array.dtype.kind == "f" and np.isnan(array).all():
            raise InputError("the film has no values")
    counting = stack_dims(data)
    own = [str(dim) for dim in data.dims if dim not in counting]
    if not (times := [dim for dim in ("frame", "time", "t", *own) if dim in data.dims]):
        raise InputError(f'expected a dimension "frame" or "time", got {tuple(data.dims)}')
    if times[0] in data.coords and data[times[0]].dtype.kind in "iuf" and data.sizes[times[0]] > 2:
        gaps = np.diff(data[times[0]].values)
        if gaps.min() <= 0 or gaps.max() > 1.1 * gaps.min():
            raise InputError(
                f"the frames must follow each other at even steps of {times[0]}; select such a "
                "range, or give the sweep a film"
            )
    if data.sizes[times[0]] < 2:
        raise InputError(f"a film needs at least 2 frames, got {data.sizes[times[0]]}")
    dims = [times[0], *(dim for dim in own if dim != times[0])]
    return data if data.chunks is None else data.chunk(dict.fromkeys(dims, -1)), dims


def _numbers(found: Rate) -> list[float]:
    return [found.rate, found.error, found.doubt]


def _rate(film: Array, reach: int | None) -> list[float]:
    labels, _, alphabet = rates.labelled(film)
    return _numbers(rates.entropy_rate(labels, alphabet, reach))


def _production(film: Array, reverse: dict[Any, Any], method: str) -> list[float]:
    labels, turned, alphabet = rates.labelled(film, reverse)
    return _numbers(rates.entropy_production(labels, turned, alphabet, method))


def _map(film: Array, window: int, step: int, reverse: dict[Any, Any], method: str) -> Array:
    labels, turned, alphabet = rates.labelled(film, reverse)
    steady, shape = is_steady(labels), [(side - window) // step + 1 for side in film.shape[1:]]
    pair, found = [labels.reshape(film.shape), turned.reshape(film.shape)], np.empty((*shape, 3))
    for index in np.ndindex(*shape):
        cube = (slice(None), *(slice(n * step, n * step + window) for n in index))
        ahead, back = (one[cube].reshape(len(film), -1) for one in pair)
        found[index] = _numbers(rates.window_production(ahead, back, alphabet, method, steady))
    return found


def _labelled(parts: xr.DataArray, name: str) -> xr.Dataset:
    units = rates.UNITS[name]
    rate, error, code = (parts.isel(part=i, drop=True).drop_attrs(deep=False) for i in range(3))
    texts = np.array([*DOUBTS, "the film is not computed yet"], object)
    words = functools.partial(_words, texts=texts)
    doubt = xr.apply_ufunc(words, code, dask="parallelized", output_dtypes=[object])
    if doubt.chunks is None:
        for text, count in Counter(filter(None, doubt.values.ravel().tolist())).items():
            share = f" ({count:,} of {doubt.size:,})" * (doubt.size > 1)
            warnings.warn(f"{name}: {text}{share}", stacklevel=3)
    return xr.Dataset(
        {
            "rate": rate.assign_attrs(long_name=name, units=units),
            "error": error.assign_attrs(long_name="error", units=units),
            "reliable": code == 0,
            "doubt": doubt,
        }
    )


def _words(codes: Array, texts: Array) -> Array:
    return np.asarray(texts[np.nan_to_num(codes, nan=-1).astype(int)], object)
