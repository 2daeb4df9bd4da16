"""Quantization of particles: one grid of bins for a whole series of frames.

A bin's symbol is the number of particles in it. With the option ``species`` it stands for the
mixture of species, and with ``values`` for the level or the sector of the particles' mean value.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.lattice_coordinates import box_fractions, lattice_fractions
from cidflow.measure.quantization import bin_counts, bin_indices, box_bounds
from cidflow.readers.frames import Box, Particles
from cidflow.readers.options import Options
from cidflow.readers.thresholding import limits_from_range, warn_if_degrees

_ReadFrames = Callable[[], Iterator[Particles]]

# A frame with fewer particles says little about the series' flatness or its typical spacing.
_MIN_REFERENCE_PARTICLES = 8
# By default there are at least about this many bins for each particle, so that few share a bin.
_BINS_PER_PARTICLE = 4
# Binning this many particles at a time keeps the temporary arrays small enough for the CPU's cache.
_CHUNK_PARTICLES = 2**15
# Printed coordinates may overstep a wall by this fraction of the box through rounding alone.
_WALL_ROUNDING = 1e-5
# A simulation may let particles overstep a wall by this fraction of the box. More is an error.
_MAX_WALL_OVERSTEP = 0.05


class Binning:
    """The way in which every particle frame of a series is put on a grid.

    The numbers of bins are fixed at the start, so the bins stretch with a box that changes. The box
    is the user's if there is one, else each frame's own, else the bounding box of all frames.

    Parameters
    ----------
    read_frames
        A function that reads the series from its start. It is called only if a choice needs it.
    options
        The reading options.
    read_calibration_frames
        A function that reads the frames from which the limits of ``values`` are chosen.
    first_frame
        The first frame of the series, if it has been read already.

    Attributes
    ----------
    ndim
        The number of dimensions of the grid, 2 or 3.
    bins
        The number of bins along x, y and perhaps z. The grid's axes are in the reverse order.
    size
        The geometric mean of a bin's sides at the start of the series, in the file's unit.
    text
        A description that is equal for two series only if their CIDs are comparable.
    how
        Further details for the user: the sides of a bin, and which box is used.
    fitted
        The name of an option whose value was chosen from the data of all frames, or "".
    """

    def __init__(
        self,
        read_frames: _ReadFrames,
        options: Options,
        *,
        read_calibration_frames: _ReadFrames,
        first_frame: Particles | None,
    ) -> None:
        self._options = options
        self._mixture_symbols: dict[tuple[str, ...], int] = {}
        self.fitted = ""
        reference = _reference_frame(read_frames, first_frame, options)
        self.ndim = _spatial_dimensions(reference, options)

        self._user_box: Box | None = None
        self._bounding_box: Box | None = None
        if options.box is not None:
            self._user_box = _walled_box(_parse_box(options.box, self.ndim))
            self._box_description = "the given box"
        elif reference.box is None:
            self._bounds = _bounds_of_all(read_frames(), self.ndim)
            self._bounding_box = _walled_box(self._bounds)
            self._box_description = "the particles' bounding box"
            self.fitted = "box"
        else:
            self._box_description = "the file's box"

        sides = np.linalg.norm(self.box(reference).edges, axis=1)
        self.bins = bin_counts(self._choose_bins(sides, len(reference.positions)), self.ndim)
        bin_sides = sides / self.bins
        self.size = float(np.prod(bin_sides) ** (1 / self.ndim))

        self._grading = options.grading if options.values else None
        if self._grading and self._grading.levels and not self._grading.limits:
            limits = _value_limits(read_calibration_frames())
            self._grading = dataclasses.replace(self._grading, limits=limits)
            self.fitted = "limits"

        self.text = f"{' × '.join(map(str, self.bins))} bins"
        if options.values:
            self.text += f", by {', '.join(options.values)} in {self._grading}"
        elif options.species:
            self.text += ", by species"
        sides_text = " × ".join(f"{side:.4g}" for side in bin_sides)
        self.how = f"each {sides_text}, in {self._box_description}"

    @property
    def is_categorical(self) -> bool:
        """Whether the symbols stand for species, or for sectors of the default turn."""
        if self._grading:
            return bool(self._grading.sectors) and not self._grading.limits
        return self._options.species

    @property
    def settled(self) -> dict[str, Any]:
        """The reading options that reproduce this binning without reading any other frame."""
        options: dict[str, Any] = {"bins": self.bins, "bin_size": None, "dimensions": self.ndim}
        if self._bounding_box:
            options["box"] = self._bounds.ravel().tolist()
        if self._grading:
            options["limits"] = self._grading.limits
        return options

    def apply(self, frame: Particles, warn: Callable[[str], None]) -> Array:
        """Return the frame's grid of symbols, with the axes ``[z,] y, x``."""
        sites = self._bin_of_each_particle(frame, warn)
        bin_count, shape = math.prod(self.bins), self.bins[::-1]
        if self._grading:
            values = particle_values(frame)
            if values.ndim == 1:  # A vector has no unit of angle that could be mistaken.
                warn_if_degrees(self._grading, values, warn)
            return self._grading.of_bins(values, sites, bin_count).reshape(shape)

        grid = np.zeros(bin_count, np.int32)
        np.add.at(grid, sites, np.int32(1))
        if len(sites) > bin_count and not (self._options.bins or self._options.bin_size):
            warn("later frames have more particles than there are bins; give --bins")
        if self._options.species:
            if frame.species is None:
                raise InputError("--species needs a column of types, and there is none")
            self._label_mixtures(grid, sites, frame.species.astype(str))
        return grid.astype(np.min_scalar_type(grid.max())).reshape(shape)

    def box(self, frame: Particles) -> Box:
        """Return the box that is divided into bins for this frame, cut to the grid's dimensions."""
        ndim = self.ndim
        box = self._user_box or self._bounding_box or frame.box
        if box is None:
            raise InputError("this frame has no box, and the first had one; give --box")
        if len(box.edges) < ndim or not abs(np.linalg.det(box.edges[:ndim, :ndim])) > 0:
            raise InputError("the box has no extent along some axis; give --box, or --dimensions 2")
        # The user's box replaces the extent of the file's box, but not its boundary conditions.
        periodic = frame.box.periodic if self._user_box and frame.box else box.periodic
        return Box(
            origin=box.origin[:ndim],
            edges=box.edges[:ndim, :ndim],
            periodic=periodic[:ndim],
            unit=frame.box.unit if frame.box else "",
        )

    def describe_box(self, frame: Particles) -> str:
        """Describe the frame's box for the user, as in "[0, 8] × [0, 8], walls, the given box"."""
        box = self.box(frame)
        ends = zip(box.origin, box.origin + box.edges.diagonal(), strict=True)
        # Adding zero turns -0.0 into 0.0.
        spans = " × ".join(f"[{low + 0:.6g}, {high:.6g}]" for low, high in ends)
        parts = [f"{spans} {box.unit}".strip()]
        if np.count_nonzero(box.edges) > self.ndim:
            parts.append("tilted")
        periodic = self._periodic_axes(box)
        if periodic.any():
            parts.append(f"periodic in {', '.join(np.compress(periodic, list('xyz')))}")
        else:
            parts.append("walls")
        return ", ".join([*parts, self._box_description])

    def fractions(self, frame: Particles, warn: Callable[[str], None]) -> tuple[Array, Array]:
        """Return the positions as fractions of the box, and a mask of the box's periodic axes.

        The fractions along periodic axes are not wrapped into the box.
        """
        box = self.box(frame)
        chunks = [np.empty((0, self.ndim)), *self._fraction_chunks(frame, box, warn)]
        return np.concatenate(chunks), self._periodic_axes(box)

    def lattice_fractions(self, frame: Particles) -> Array | None:
        """Return exact fractions of the box if the particles lie on a lattice that needs them.

        Rounding in the file can put a lattice's sites into the wrong bins. The result is None for
        any other frame.
        """
        box = self.box(frame)
        points = frame.positions[:, : self.ndim]
        if frame.scaled and not self._user_box:
            return lattice_fractions(points, np.zeros(self.ndim), np.eye(self.ndim), self.bins)
        return lattice_fractions(self._unscaled(frame, points), box.origin, box.edges, self.bins)

    def _choose_bins(self, sides: Array, particle_count: int) -> Any:
        """Return the number of bins for all axes, or for each, for a box with these `sides`."""
        options = self._options
        if options.bins:
            return options.bins[0] if len(options.bins) == 1 else options.bins
        size = options.bin_size
        if size is None:
            size = (sides.prod() / (_BINS_PER_PARTICLE * particle_count)) ** (1 / self.ndim)
            # Shrink the bins until their number along the longest side is a power of two.
            size = sides.max() / 2 ** math.ceil(math.log2(sides.max() / size))
        return np.rint(sides / size).clip(1, 2**31).astype(np.int64).tolist()

    def _periodic_axes(self, box: Box) -> Array:
        """Return a mask of the periodic axes. The option ``periodic`` overrides the box."""
        if self._options.periodic is None:
            return np.array(box.periodic)
        return np.full(self.ndim, self._options.periodic)

    def _unscaled(self, frame: Particles, points: Array) -> Array:
        """Return `points`, which are taken from the frame's positions, in the file's unit."""
        if not (frame.scaled and frame.box):
            return points
        return points @ frame.box.edges[: self.ndim, : self.ndim] + frame.box.origin[: self.ndim]

    def _bin_of_each_particle(self, frame: Particles, warn: Callable[[str], None]) -> Array:
        """Return each particle's index into the flattened grid."""
        box = self.box(frame)
        periodic = self._periodic_axes(box)
        sites = np.empty(len(frame.positions), np.int32)
        for number, fractions in enumerate(self._fraction_chunks(frame, box, warn)):
            start = number * _CHUNK_PARTICLES
            sites[start : start + _CHUNK_PARTICLES] = bin_indices(fractions, self.bins, periodic)
        return sites

    def _fraction_chunks(
        self, frame: Particles, box: Box, warn: Callable[[str], None]
    ) -> Iterator[Array]:
        """Yield the positions as fractions of `box`, for `_CHUNK_PARTICLES` particles at a time.

        A particle beyond a wall is moved onto the wall. After the last chunk, such particles cause
        a warning, or an InputError if they are far outside or the box is the user's.
        """
        if len(frame.positions) > 1 and _spatial_dimensions(frame, self._options) > self.ndim:
            raise InputError("the first frame is flat and this one is not; give --dimensions")
        if frame.positions.shape[1] < self.ndim:
            raise InputError("2D and 3D frames cannot share a series; measure them apart")

        has_walls = ~self._periodic_axes(box)
        exact_fractions = self.lattice_fractions(frame)
        outside_count = 0
        max_overstep = 0.0
        for start in range(0, len(frame.positions), _CHUNK_PARTICLES):
            chunk = slice(start, start + _CHUNK_PARTICLES)
            points = frame.positions[chunk, : self.ndim]
            if not np.isfinite(points).all():
                raise InputError("some positions are NaN or infinite")
            if exact_fractions is not None:
                fractions = exact_fractions[chunk]
            elif frame.scaled and not self._user_box:
                fractions = points.copy()
            else:
                fractions = box_fractions(self._unscaled(frame, points) - box.origin, box.edges)
            if has_walls.any() and not 0 <= fractions.min() <= fractions.max() <= 1:
                overstep = abs(fractions[:, has_walls] - 0.5) - 0.5
                max_overstep = max(max_overstep, overstep.max())
                if max_overstep > _WALL_ROUNDING:
                    outside_count += (overstep > _WALL_ROUNDING).any(axis=1).sum()
                fractions[:, has_walls] = fractions[:, has_walls].clip(0, 1)
            yield fractions

        if outside_count and (self._user_box or max_overstep > _MAX_WALL_OVERSTEP):
            raise InputError(
                f"{outside_count} particles lie outside the box; give a larger --box, or --periodic"
            )
        if outside_count:
            warn("some particles lie just outside a wall, and are counted in the outermost bins")

    def _label_mixtures(self, grid: Array, sites: Array, species: Array) -> None:
        """Replace each count in the flat `grid` by the symbol for the species in that bin."""
        # Most particles have a bin to themselves, and those are labelled without a Python loop.
        is_alone = grid[sites] == 1
        names, name_indices = np.unique(species[is_alone], return_inverse=True)
        symbols = np.array([self._mixture_symbol((name,)) for name in names], int)
        grid[sites[is_alone]] = symbols[name_indices]

        mixtures: dict[int, list[str]] = {}
        for site, name in zip(sites[~is_alone].tolist(), species[~is_alone].tolist(), strict=True):
            mixtures.setdefault(site, []).append(name)
        for site, mixture in mixtures.items():
            grid[site] = self._mixture_symbol(tuple(sorted(mixture)))

    def _mixture_symbol(self, mixture: tuple[str, ...]) -> int:
        """Return a mixture's symbol, which is the same in every frame. An empty bin keeps 0."""
        return self._mixture_symbols.setdefault(mixture, len(self._mixture_symbols) + 1)


def particle_values(frame: Particles) -> Array:
    """Return the number, or the vector, that the option ``values`` selects for each particle."""
    if frame.values is None:
        raise InputError("--values names a column, and this format has none")
    return frame.values[:, 0] if frame.values.shape[1] == 1 else frame.values


def _reference_frame(
    read_frames: _ReadFrames, first_frame: Particles | None, options: Options
) -> Particles:
    """Return the frame from which the dimensions, the box and the bins are chosen.

    That is the first frame with enough particles or, if there is none, the frame with the most.
    """
    if first_frame is not None and len(first_frame.positions) >= _MIN_REFERENCE_PARTICLES:
        return first_frame
    fullest = None
    max_count = 0
    for frame in read_frames():
        if len(frame.positions) > max_count:
            fullest, max_count = frame, len(frame.positions)
        if max_count >= _MIN_REFERENCE_PARTICLES:
            break
    if fullest is None and options.bins and options.dimensions:
        # The options leave nothing to choose from the particles, so an empty frame will do.
        fullest = next(read_frames(), None)
    if fullest is None:
        raise InputError("no frame has any particles")
    return fullest


def _spatial_dimensions(frame: Particles, options: Options) -> int:
    """Return the option ``dimensions``. Without it, return 2 if z is absent or constant, else 3."""
    positions = frame.positions
    if options.dimensions is not None:
        if not 2 <= options.dimensions <= positions.shape[1]:
            raise InputError(
                f"these particles have {positions.shape[1]} coordinates; see --dimensions"
            )
        return options.dimensions
    is_flat = positions.shape[1] == 2 or (len(positions) > 1 and np.ptp(positions[:, 2]) == 0)
    return 2 if is_flat else 3


def _parse_box(numbers: tuple[float, ...], ndim: int) -> Array:
    """Convert the option ``box`` to bounds, with a (low, high) row for each axis.

    Up to three numbers are the lengths of sides. More are the low and high end of each axis.
    """
    box = np.reshape(numbers, (-1, 2)) if len(numbers) > 3 else np.squeeze(numbers)
    return box_bounds(box.tolist(), ndim)


def _walled_box(bounds: Array) -> Box:
    """Return the rectangular, non-periodic box with a (low, high) row of `bounds` for each axis."""
    low, high = bounds[:, 0], bounds[:, 1]
    return Box(origin=low, edges=np.diag(high - low), periodic=(False,) * len(bounds))


def _bounds_of_all(frames: Iterator[Particles], ndim: int) -> Array:
    """Return the lowest and the highest coordinate in any frame, with a row for each axis."""
    low = np.full(ndim, np.inf)
    high = np.full(ndim, -np.inf)
    for frame in frames:
        points = frame.positions[:, :ndim]
        if len(points) and points.shape[1] == ndim and not frame.scaled:
            low = np.fmin(low, [np.fmin.reduce(column) for column in points.T])
            high = np.fmax(high, [np.fmax.reduce(column) for column in points.T])
    return np.column_stack([low, high])


def _value_limits(frames: Iterator[Particles]) -> tuple[float, float]:
    """Return limits for levels that span the particles' values in all frames."""
    extremes = []
    for frame in frames:
        if len(frame.positions):
            values = particle_values(frame)
            extremes += [values.min(), values.max()]
    return limits_from_range(float(min(extremes)), float(max(extremes)))
