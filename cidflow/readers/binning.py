"""One grid of bins for a whole series of particle frames."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.lattice_coordinates import box_fractions, lattice_fractions
from cidflow.measure.quantization import bin_counts, bin_indices, box_bounds
from cidflow.readers.frames import Box, Particles
from cidflow.readers.options import Options
from cidflow.readers.thresholding import check_angles, fitted_limits

_Frames = Callable[[], Iterator[Particles]]

_TELLING = 8
_BINS_PER_PARTICLE = 4
_PIECE = 2**15  # So many particles at a time keep the temporary arrays small, and in the cache.
_ROUNDING = 1e-5  # of the box: printed coordinates may overstep a wall by this much


def dimensions_of(frame: Particles, options: Options) -> int:
    """Two if there is no z, or if it is the same for all."""
    positions = frame.positions
    if options.dimensions is not None:
        if not 2 <= options.dimensions <= positions.shape[1]:
            raise InputError(
                f"these particles have {positions.shape[1]} coordinates; see --dimensions"
            )
        return options.dimensions
    flat = positions.shape[1] == 2 or (len(positions) > 1 and np.ptp(positions[:, 2]) == 0)
    return 2 if flat else 3


def values_of(frame: Particles) -> Array:
    """A number for each particle, or a vector."""
    if frame.values is None:
        raise InputError("--values names a column, and this format has none")
    return frame.values[:, 0] if frame.values.shape[1] == 1 else frame.values


def _limits(frames: Iterator[Particles]) -> tuple[float, float]:
    ends = [
        f(values_of(frame)) for frame in frames if len(frame.positions) for f in (np.min, np.max)
    ]
    return fitted_limits(float(min(ends)), float(max(ends)))


class Binning:
    """The numbers of bins are fixed at the start. They stretch with a box that changes."""

    def __init__(
        self, frames: _Frames, options: Options, among: _Frames, first: Particles | None
    ) -> None:
        """The limits of values are chosen from `among`. The `first` frame may be at hand."""
        first = first if first and len(first.positions) >= _TELLING else None
        for frame in () if first else frames():  # A particle or two show no flatness or spacing.
            first = (
                frame if len(frame.positions) > (len(first.positions) if first else 0) else first
            )
            if len(frame.positions) >= _TELLING:
                break
        if first is None and options.bins and options.dimensions:  # Nothing is left to choose.
            first = next(frames(), None)
        if first is None:
            raise InputError("no frame has any particles")
        self._options, self.ndim = options, dimensions_of(first, options)
        self._given = self._common = None
        if options.box is not None:
            box = (
                np.reshape(options.box, (-1, 2))
                if len(options.box) > 3
                else np.squeeze(options.box)
            )
            self._given = self._upright(box_bounds(box.tolist(), self.ndim))
        elif first.box is None:
            self._bounding = self._bounds(frames())
            self._common = self._upright(self._bounding)
        sides = np.linalg.norm(self.box(first).edges, axis=1)
        self.bins = bin_counts(self._choose_bins(sides, len(first.positions)), self.ndim)
        self.size = float(np.prod(sides / self.bins) ** (1 / self.ndim))
        self._mixtures: dict[tuple[str, ...], int] = {}
        self.fitted = "box" if self._common else ""
        """The option that was chosen to suit all the frames, if any was."""
        self._grading = options.grading if options.values else None
        if self._grading and self._grading.levels and not self._grading.limits:
            self._grading = dataclasses.replace(self._grading, limits=_limits(among()))
            self.fitted = "limits"
        self.text = f"{' × '.join(map(str, self.bins))} bins"
        if options.values or options.species:
            by = f"{', '.join(options.values)} in {self._grading}" if options.values else "species"
            self.text += f", by {by}"
        whose = (
            "the given"
            if self._given
            else "the particles' bounding"
            if self._common
            else "the file's"
        )
        self._whose = whose
        self.how = f"each {' × '.join(f'{s:.4g}' for s in sides / self.bins)}, in {whose} box"

    @property
    def settled(self) -> dict[str, Any]:
        """Options that make this choice without a look at any other frame."""
        options: dict[str, Any] = {"bins": self.bins, "bin_size": None, "dimensions": self.ndim}
        if self._common:
            options["box"] = self._bounding.ravel().tolist()
        return options | ({"limits": self._grading.limits} if self._grading else {})

    def describe_box(self, frame: Particles) -> str:
        box = self.box(frame)
        periodic = self._periodic(box)
        ends = zip(box.origin, box.origin + box.edges.diagonal(), strict=True)
        spans = " × ".join(f"[{low + 0:.6g}, {high:.6g}]" for low, high in ends)
        walls = (
            f"periodic in {', '.join(np.compress(periodic, list('xyz')))}"
            if periodic.any()
            else "walls"
        )
        tilted = int(np.count_nonzero(box.edges)) > self.ndim
        words = [f"{spans} {box.unit}".strip(), *["tilted"] * tilted, walls, f"{self._whose} box"]
        return ", ".join(words)

    def fractions(self, frame: Particles, warn: Callable[[str], None]) -> tuple[Array, Any]:
        """The positions in fractions of the box, and which of its directions are periodic."""
        box = self.box(frame)
        pieces = [np.empty((0, self.ndim)), *self._pieces(frame, box, warn)]
        return np.concatenate(pieces), self._periodic(box)

    def lattice_fractions(self, frame: Particles) -> Array | None:
        """Exact fractions of the box, for a lattice whose sites rounding has put in other bins."""
        box, points = self.box(frame), frame.positions[:, : self.ndim]
        if frame.scaled and not self._given:
            return lattice_fractions(points, np.zeros(self.ndim), np.eye(self.ndim), self.bins)
        return lattice_fractions(self._unscaled(frame, points), box.origin, box.edges, self.bins)

    def _unscaled(self, frame: Particles, points: Array) -> Array:
        """Some of a frame's `points`, in the file's unit of length."""
        if not (frame.scaled and frame.box):
            return points
        return points @ frame.box.edges[: self.ndim, : self.ndim] + frame.box.origin[: self.ndim]

    def _periodic(self, box: Box) -> Array:
        given = self._options.periodic
        return np.array(box.periodic) if given is None else np.full(self.ndim, given)

    def _pieces(self, frame: Particles, box: Box, warn: Callable[[str], None]) -> Iterator[Array]:
        if len(frame.positions) > 1 and dimensions_of(frame, self._options) > self.ndim:
            raise InputError("the first frame is flat and this one is not; give --dimensions")
        if frame.positions.shape[1] < self.ndim:
            raise InputError("2D and 3D frames cannot share a series; measure them apart")
        walls, stray, farthest = ~self._periodic(box), 0, 0.0
        on_lattice = self.lattice_fractions(frame)
        for start in range(0, len(frame.positions), _PIECE):
            piece = slice(start, start + _PIECE)
            points = frame.positions[piece, : self.ndim]
            if not np.isfinite(points).all():
                raise InputError("some positions are NaN or infinite")
            if on_lattice is not None:
                fractions = on_lattice[piece]
            elif frame.scaled and not self._given:
                fractions = points.copy()
            else:
                fractions = box_fractions(self._unscaled(frame, points) - box.origin, box.edges)
            if walls.any() and not 0 <= fractions.min() <= fractions.max() <= 1:
                beyond = abs(fractions[:, walls] - 0.5) - 0.5
                if (farthest := max(farthest, beyond.max())) > _ROUNDING:
                    stray += (beyond > _ROUNDING).any(axis=1).sum()
                fractions[:, walls] = fractions[:, walls].clip(0, 1)
            yield fractions
        if stray and (self._given or farthest > 0.05):
            raise InputError(
                f"{stray} particles lie outside the box; give a larger --box, or --periodic"
            )
        if stray:  # Simulations let particles overstep a wall a little.
            warn("some particles lie just outside a wall, and are counted in the outermost bins")

    def apply(self, frame: Particles, warn: Callable[[str], None]) -> Array:
        box = self.box(frame)
        periodic, sites = self._periodic(box), np.empty(len(frame.positions), np.int32)
        for number, fractions in enumerate(self._pieces(frame, box, warn)):
            sites[number * _PIECE :][:_PIECE] = bin_indices(fractions, self.bins, periodic)
        if self._grading:
            values = values_of(frame)
            check_angles(self._grading, values if values.ndim == 1 else values[:0], warn)
            return self._grading.of_bins(values, sites, math.prod(self.bins)).reshape(
                self.bins[::-1]
            )
        grid = np.zeros(math.prod(self.bins), np.int32)
        np.add.at(grid, sites, np.int32(1))
        if len(sites) > len(grid) and not (self._options.bins or self._options.bin_size):
            warn("later frames have more particles than there are bins; give --bins")
        if self._options.species:
            if frame.species is None:
                raise InputError("--species needs a column of types, and there is none")
            self._label_mixtures(grid, sites, frame.species.astype(str))
        return grid.astype(np.min_scalar_type(grid.max())).reshape(self.bins[::-1])

    def _label_mixtures(self, grid: Array, sites: Array, species: Array) -> None:
        """Replace each count by a symbol for what the bin holds, the same in every frame."""
        alone = grid[sites] == 1
        names, codes = np.unique(species[alone], return_inverse=True)
        grid[sites[alone]] = np.array([self._symbol((name,)) for name in names], int)[codes]
        shared: dict[int, list[str]] = {}
        for site, name in zip(sites[~alone].tolist(), species[~alone].tolist(), strict=True):
            shared.setdefault(site, []).append(name)
        for site, held in shared.items():
            grid[site] = self._symbol(tuple(sorted(held)))

    def _symbol(self, mixture: tuple[str, ...]) -> int:
        return self._mixtures.setdefault(mixture, len(self._mixtures) + 1)

    def box(self, frame: Particles) -> Box:
        box, n = self._given or self._common or frame.box, self.ndim
        if box is None:
            raise InputError("this frame has no box, and the first had one; give --box")
        if len(box.edges) < n or not abs(np.linalg.det(box.edges[:n, :n])) > 0:
            raise InputError("the box has no extent along some axis; give --box, or --dimensions 2")
        periodic = frame.box.periodic if self._given and frame.box else box.periodic
        return Box(
            box.origin[:n], box.edges[:n, :n], periodic[:n], frame.box.unit if frame.box else ""
        )

    def _upright(self, bounds: Array) -> Box:
        return Box(bounds[:, 0], np.diag(bounds[:, 1] - bounds[:, 0]), (False,) * self.ndim)

    def _bounds(self, frames: Iterator[Particles]) -> Array:
        low, high = np.full(self.ndim, np.inf), np.full(self.ndim, -np.inf)
        for frame in frames:
            points = frame.positions[:, : self.ndim]
            if len(points) and points.shape[1] == self.ndim and not frame.scaled:
                low = np.fmin(low, [np.fmin.reduce(column) for column in points.T])
                high = np.fmax(high, [np.fmax.reduce(column) for column in points.T])
        return np.column_stack([low, high])

    def _choose_bins(self, sides: Array, particles: int) -> Any:
        options = self._options
        if options.bins:
            return options.bins[0] if len(options.bins) == 1 else options.bins
        size = options.bin_size
        if size is None:  # a power of two along the longest side
            size = (sides.prod() / (_BINS_PER_PARTICLE * particles)) ** (1 / self.ndim)
            size = sides.max() / 2 ** math.ceil(math.log2(sides.max() / size))
        return np.rint(sides / size).clip(1, 2**31).astype(np.int64).tolist()
