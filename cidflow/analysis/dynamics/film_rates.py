"""The entropy rate and the entropy production of a film, or of each film in a stack.

The estimators are in `cidflow.measure.temporal`. This module checks the input, applies them to
each film or to each window of a film, and labels the results.
"""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cidflow.analysis.dynamics import thresholds
from cidflow.analysis.stacks import map_lattices, stack_dims, window_centres
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.measure.symbols import MAX_DIMENSIONS, as_array
from cidflow.measure.temporal import rates
from cidflow.measure.temporal.rates import DOUBTS, METHODS, Rate
from cidflow.measure.temporal.steadiness import is_steady
from cidflow.models.fields import LATTICE_DIMS

Film = xr.DataArray | xr.Dataset | ArrayLike

# Each estimate passes through Dask as three numbers along this axis. See `_as_parts`.
_PARTS = xr.DataArray(range(3), dims="part")


def entropy_rate(film: Film, *, reach: int | None = None) -> xr.Dataset:
    """Estimate the information that each frame of a film adds to the frames before it.

    For frames X(t) of N sites, the entropy rate is::

        h = H(X(t) | X(t − 1), X(t − 2), ...) / N

    Each site is predicted from the previous frames and from the earlier sites of its own frame, by
    a model that was learnt on other parts of the film. The result is therefore an upper estimate.

    Parameters
    ----------
    film : array_like, xarray.DataArray or xarray.Dataset
        Symbols, as for `cidflow.cid`, with time as the first axis of a plain array. A DataArray has
        time along ``frame``, or else ``time``, at even intervals. A sweep's other dimensions are
        kept, and a lazy input gives a lazy result. From a Dataset of `cidflow.open_snapshots`, the
        variable ``film`` is used if there is one, and otherwise ``grid``.
    reach : int, optional
        The largest drift to look for along each axis, in sites per frame. The default is 16, 8 or 3
        in one, two or three dimensions, and never more than a third of the side.

    Returns
    -------
    xarray.Dataset
        The estimate for each film.

        - ``rate``, ``error``: h and its error, in bits per site and frame.
        - ``doubt``: why the estimate may be wrong, or an empty string. A doubt is also issued as a
          warning, unless the result is lazy.
        - ``reliable``: whether there is no doubt.

    Raises
    ------
    InputError
        If the film has fewer than two frames, or its frames are not evenly spaced.

    See Also
    --------
    entropy_production : Measure how irreversible a film is.

    Examples
    --------
    Each site flips with probability 0.1 per frame, so the exact rate is H(0.1) = 0.469 bits:

    >>> import numpy as np
    >>> flips = np.random.default_rng(0).random((250, 1000)) < 0.1
    >>> round(entropy_rate(flips.cumsum(axis=0)[50:] % 2).rate.item(), 2)
    0.47
    """
    if reach is not None and not (isinstance(reach, Integral) and reach >= 0):
        raise InputError(f"reach must be a whole number of sites, got {reach!r}")
    films, dims = _as_film_stack(film)
    parts = map_lattices(partial(_rate_of_film, max_drift=reach), films, dims, _PARTS)
    return _to_dataset(parts, "entropy rate")


def entropy_production(
    film: Film,
    *,
    window: int | None = None,
    step: int | None = None,
    reverse: Mapping[int, int] | Mapping[str, str] | Sequence[int] | None = None,
    method: str = "context",
) -> xr.Dataset:
    """Estimate how much a film differs from its own time reversal, a lower bound on dissipation.

    The entropy production is the Kullback–Leibler divergence per frame between the forward and the
    reversed process. For a film of T frames::

        σ = <ln P(film) − ln P(reversed film)> / T

    It is 0 in equilibrium. The bound holds for a steady state, at the film's resolution in space
    and time. A large frame is treated site by site. If its sites change together, as when particles
    hop, one current may be counted at several sites. The result is then not a bound, and ``doubt``
    says so.

    Parameters
    ----------
    film : array_like, xarray.DataArray or xarray.Dataset
        A series of symbols, or a film or a stack of films as for `entropy_rate`.
    window : int, optional
        Compute a map: the rate of each cube with this side, in sites, considered on its own. The
        rates of the cubes do not add up to that of the whole film.
    step : int, optional
        The distance between neighbouring cubes, in sites. By default they lie side by side.
    reverse : dict or sequence of int, optional
        What each symbol becomes when time is reversed, as when a heading or a velocity changes
        sign. Give a dict such as ``{1: -1}``, or a list of what 0, 1, 2, ... become. Other symbols
        are unchanged. The default is the film's ``reverse`` attribute, if it has one.
    method : {"context", "cross-parsing"}, default "context"
        ``"context"`` fits a context tree to half of the film, and subtracts the code length of the
        other half played forwards from its code length played backwards. ``"cross-parsing"`` is the
        Ziv–Merhav estimate that Ro et al. use. It treats each frame as one symbol. It is often 5 to
        15% off at a million steps, and more with many symbols, and its error is only its scatter.

    Returns
    -------
    xarray.Dataset
        The same variables as from `entropy_rate`, in nats per frame. ``rate`` is NaN if there are
        too few frames for the number of symbols. A map keeps the lattice's dimensions, with the
        centres of the cubes as coordinates, and also has the film's mean frame as ``picture``.

    Raises
    ------
    InputError
        If the film is not valid, `window` does not fit in a frame, or applying `reverse` twice does
        not restore every symbol.

    See Also
    --------
    cidflow.plots.local_map : Draw a map of the entropy production.

    References
    ----------
    S. Ro et al., Phys. Rev. Lett. 129, 220601 (2022).

    Examples
    --------
    A walker on a ring of three states steps forwards with probability 1/2 and backwards with
    probability 1/4, so the exact rate is (1/2 − 1/4) ln 2 = 0.173 nats:

    >>> import numpy as np
    >>> steps = np.random.default_rng(0).choice([1, 1, 0, -1], 10**6)
    >>> round(entropy_production(steps.cumsum() % 3).rate.item(), 2)
    0.17
    """
    if method not in METHODS:
        raise InputError(unknown_name_message("method", method, METHODS))
    films, dims = _as_film_stack(film)
    reversal = rates.reversal_table(films.attrs.get("reverse") if reverse is None else reverse)

    if window is None:
        if step is not None:
            raise InputError("step moves a window; give window too")
        measure = partial(_production_of_film, reversal=reversal, method=method)
        return _to_dataset(map_lattices(measure, films, dims, _PARTS), "entropy production")

    time_dim, *space_dims = dims
    if step is None:
        step = window
    _check_window(films, space_dims, window, step)
    measure_windows = partial(
        _production_of_windows, window=window, step=step, reversal=reversal, method=method
    )
    centres = window_centres(films, space_dims, window, step)
    parts = map_lattices(measure_windows, films, dims, *centres, _PARTS)
    result = _to_dataset(parts, "entropy production")
    if films.dtype.kind in "biuf":
        result["picture"] = _mean_frame(films, time_dim, space_dims)
    return result


# Input


def _as_film_stack(film: Film) -> tuple[xr.DataArray, list[str]]:
    """Validate a film or a stack of films, and return it with the dimensions of one film.

    Time is the first of those dimensions. A lazy stack is rechunked so that no film is split.
    """
    films = _as_data_array(film)
    film_dims = [str(dim) for dim in films.dims if dim not in stack_dims(films)]
    time_candidates = [dim for dim in ("frame", "time", "t", *film_dims) if dim in films.dims]
    if not time_candidates:
        raise InputError(f'expected a dimension "frame" or "time", got {tuple(films.dims)}')
    time_dim = time_candidates[0]
    _check_frames(films, time_dim)

    dims = [time_dim, *(dim for dim in film_dims if dim != time_dim)]
    if films.chunks is not None:
        films = films.chunk(dict.fromkeys(dims, -1))
    return films, dims


def _as_data_array(film: Film) -> xr.DataArray:
    """Take the film out of a Dataset, or name the axes of a plain array."""
    if isinstance(film, xr.DataArray):
        return film
    if isinstance(film, xr.Dataset):
        for name in ("film", "grid"):
            if name in film:
                return film[name]
        raise InputError('the Dataset has no "film" and no "grid"; pass one of its DataArrays')

    array = as_array(film)
    space_ndim = array.ndim - 1
    if not 0 <= space_ndim <= MAX_DIMENSIONS:
        raise InputError(f"a film has an axis of time, and then 0 to {MAX_DIMENSIONS} of space")
    if array.dtype.kind == "f" and np.isnan(array).all():
        raise InputError("the film has no values")
    space_dims = LATTICE_DIMS[len(LATTICE_DIMS) - space_ndim :]
    return xr.DataArray(array, dims=("frame", *space_dims))


def _check_frames(films: xr.DataArray, time_dim: str) -> None:
    """Raise InputError unless there are at least two frames, at even and increasing times."""
    frame_count = films.sizes[time_dim]
    if frame_count < 2:
        raise InputError(f"a film needs at least 2 frames, got {frame_count}")
    has_times = time_dim in films.coords and films[time_dim].dtype.kind in "iuf"
    if has_times and frame_count > 2:
        intervals = np.diff(films[time_dim].values)
        shortest, longest = intervals.min(), intervals.max()
        if shortest <= 0 or longest > thresholds.MAX_FRAME_INTERVAL_RATIO * shortest:
            raise InputError(
                f"the frames must follow each other at even steps of {time_dim}; select such a "
                "range, or give the sweep a film"
            )


def _check_window(films: xr.DataArray, space_dims: list[str], window: int, step: int) -> None:
    if not space_dims:
        raise InputError("a series has no room for a window")
    side = min(films.sizes[dim] for dim in space_dims)
    are_integers = isinstance(window, Integral) and isinstance(step, Integral)
    if not (are_integers and 0 < window <= side and step > 0):
        raise InputError(f"window must be a whole number from 1 to {side}, and step at least 1")


# Estimates for a single film


def _as_parts(estimate: Rate) -> list[float]:
    """Return the rate, its error, and the index of its doubt in `DOUBTS` (0 for no doubt)."""
    return [estimate.rate, estimate.error, estimate.doubt]


def _rate_of_film(film: Array, max_drift: int | None) -> list[float]:
    labels, _, alphabet = rates.encode_film(film)
    return _as_parts(rates.entropy_rate(labels, alphabet, max_drift))


def _production_of_film(film: Array, reversal: dict[Any, Any], method: str) -> list[float]:
    labels, reversed_labels, alphabet = rates.encode_film(film, reversal)
    return _as_parts(rates.entropy_production(labels, reversed_labels, alphabet, method))


def _production_of_windows(
    film: Array, window: int, step: int, reversal: dict[Any, Any], method: str
) -> Array:
    """Return the entropy production of each cube of a film, with its parts along the last axis."""
    labels, reversed_labels, alphabet = rates.encode_film(film, reversal)
    steady = is_steady(labels)
    # The labels come without the film's axes of length 1, which the cubes need.
    labels = labels.reshape(film.shape)
    reversed_labels = reversed_labels.reshape(film.shape)

    map_shape = [(side - window) // step + 1 for side in film.shape[1:]]
    parts = np.empty((*map_shape, _PARTS.size))
    for index in np.ndindex(*map_shape):
        cube = (slice(None), *(slice(n * step, n * step + window) for n in index))
        cube_labels = labels[cube].reshape(len(film), -1)
        cube_reversed = reversed_labels[cube].reshape(len(film), -1)
        estimate = rates.window_production(cube_labels, cube_reversed, alphabet, method, steady)
        parts[index] = _as_parts(estimate)
    return parts


# Output


def _to_dataset(parts: xr.DataArray, quantity: str) -> xr.Dataset:
    """Split the estimates into labelled variables, and warn of any doubts unless they are lazy.

    Call this directly from a public function, so that the warnings point at the user's line.
    """
    rate, error, doubt_index = (
        parts.isel(part=index, drop=True).drop_attrs(deep=False) for index in range(_PARTS.size)
    )
    doubt = xr.apply_ufunc(_doubt_texts, doubt_index, dask="parallelized", output_dtypes=[object])
    if doubt.chunks is None:
        counts = Counter(text for text in doubt.values.ravel().tolist() if text)
        for text, count in counts.items():
            share = f" ({count:,} of {doubt.size:,})" if doubt.size > 1 else ""
            warnings.warn(f"{quantity}: {text}{share}", stacklevel=3)
    units = rates.UNITS[quantity]
    return xr.Dataset(
        {
            "rate": rate.assign_attrs(long_name=quantity, units=units),
            "error": error.assign_attrs(long_name="error", units=units),
            "reliable": doubt_index == 0,
            "doubt": doubt,
        }
    )


def _doubt_texts(indices: Array) -> Array:
    """Return the text of each index into `DOUBTS`. NaN stands for a film that is not computed."""
    texts = np.array([*DOUBTS, "the film is not computed yet"], object)
    return np.asarray(texts[np.nan_to_num(indices, nan=-1).astype(int)], object)


def _mean_frame(films: xr.DataArray, time_dim: str, space_dims: list[str]) -> xr.DataArray:
    """Return the mean over time, as a picture to draw beneath a map.

    The map uses the lattice's dimensions for its cubes, so the picture's are ``site_x`` and so on.
    """
    picture = films.mean(time_dim).drop_vars(space_dims, errors="ignore")
    axis_names = LATTICE_DIMS[-len(space_dims) :]
    picture = picture.rename(
        {dim: f"site_{axis}" for dim, axis in zip(space_dims, axis_names, strict=True)}
    )
    picture.attrs = {key: value for key, value in films.attrs.items() if key == "origin"}
    return picture
