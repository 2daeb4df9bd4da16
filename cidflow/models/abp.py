"""Active Brownian particles: self-propelled soft disks in a periodic square.

Each disk moves at the speed v0 along a heading θ that diffuses, and overlapping disks repel::

    dr/dt = v0 (cos θ, sin θ) + μ Σ F,    dθ/dt = η,    <η(t) η(t')> = 2 ν_r δ(t − t')

The forces are evaluated on a Verlet list (see `cidflow.models.soft_disks`), which holds the pairs
that were within a diameter plus a *skin* when it was built. The positions at that moment are the
*anchors*. The list is rebuilt as soon as a disk has moved half the skin from its anchor.
"""

import math
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.jit import kernel
from cidflow.core.typing import Array
from cidflow.models.base import Snapshot, State, steps_due
from cidflow.models.cells import wrapped
from cidflow.models.disks import MAX_SIZE, DiskModel
from cidflow.models.elementary import LANES, direction, fill_normal
from cidflow.models.fields import Field
from cidflow.models.soft_disks import (
    DIAMETER,
    add_forces,
    energy_and_forces,
    list_pairs,
    sort_by_cell,
)
from cidflow.models.streams import raw_words, uniforms

# The largest μ k dt. The stiffest mode of a close-packed crystal relaxes at the rate 6 μ k, so
# Euler steps diverge from μ k dt = 1/3.
_MAX_ELASTIC_STEP = 0.25

# The largest v0 dt, in radii, so that no disk steps over a collision.
_MAX_PROPULSION_STEP = 0.25

# The steepest descent before time 0. Changing any of these values changes every trajectory.
_QUENCH_FORCE_STEP = 0.15  # the equivalent of μ k dt
_QUENCH_STEPS_PER_ROUND = 100  # Convergence is tested after each round.
_MAX_QUENCH_ROUNDS = 200  # A jammed packing may never reach the tolerance.
_QUENCH_FORCE_TOLERANCE = 1e-6  # in units of k × radius
_QUENCH_SKIN = 0.4  # in radii


class Abp(DiskModel):
    """Active Brownian particles: self-propelled soft disks in a periodic square.

    The position r and the heading θ of each disk obey::

        dr/dt = v0 (cos θ, sin θ) + μ Σ F,    dθ/dt = η,    <η(t) η(t')> = 2 ν_r δ(t − t')

    Two disks at a distance r < 2 repel with the force F = k (2 − r). The unit of length is the
    *radius*. Martiniani et al. do not state their unit, but their parameters, which are the
    defaults here, give phase separation only with this one.

    The state at time 0 is an ideal gas that has been relaxed by steepest descent, until no
    component of a force exceeds 1e-6 k or for at most 20,000 steps. Euler steps of `dt` follow. A
    run fails if a disk moves by more than its diameter in one step.

    Parameters
    ----------
    size : int, default 128
        The box has the area of ``size**2`` disks, so its side is ``size * sqrt(pi)`` radii. From 6
        to 4096.
    bins : int, optional
        The number of bins along a side of the grid, up to 16384. By default it is the smallest
        power of two at which disks that do not overlap cannot share a bin: 256 at the default
        size. It does not affect the trajectory.
    v0 : float, default 0.1
        The self-propulsion speed, in radii per unit time, at least 0.
    mu : float, default 1.0
        The mobility μ, in radii per unit time per unit force, above 0.
    k : float, default 1.0
        The spring constant, in units of force per radius, above 0.
    nu_r : float, default 0.0005
        The rotational diffusion coefficient ν_r, in radians² per unit time, at least 0.
    dt : float, default 0.01
        The time step, at least 1e-9. For stability, it can be at most ``0.25 / (mu * k)`` and at
        most ``0.25 / v0``.

    Notes
    -----
    - Kind: ``"abp"``.
    - Control: ``density``, the area fraction φ, from 0 to 1. There are ``round(φ * size**2)``
      disks.
    - Unit of time: that of the equations of motion ("model units"). With the default parameters it
      equals the elastic relaxation time 1 / (μ k).
    - Observables: ``energy``, the elastic energy per disk, and ``speed``, the mean component of a
      disk's velocity along its heading.
    - Snapshot: ``grid``, the number of centres in each bin; ``positions``, in radii; and
      ``headings``, in radians.

    References
    ----------
    Y. Fily and M. C. Marchetti, Phys. Rev. Lett. 108, 235702 (2012).

    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.Abp(size=32, dt=0.1)
    >>> model.shape
    (64, 64)
    >>> sweep = cidflow.Sweep(model, density=[0.3, 0.5], time=[0, 1000, 10_000])
    >>> results = cidflow.run(sweep, "abp.zarr")  # doctest: +SKIP
    """

    kind: ClassVar[str] = "abp"
    observables: ClassVar[dict[str, str]] = {
        "energy": "energy per particle",
        "speed": "mean velocity along the heading",
    }
    time_unit: ClassVar[str] = "model units"
    _diameter: ClassVar[float] = DIAMETER

    # The smallest size gives the three cells a side that the neighbour search needs.
    size: int = pydantic.Field(default=128, ge=6, le=MAX_SIZE)
    v0: float = pydantic.Field(default=0.1, ge=0)
    mu: float = pydantic.Field(default=1.0, gt=0)
    k: float = pydantic.Field(default=1.0, gt=0)
    nu_r: float = pydantic.Field(default=5e-4, ge=0)
    dt: float = pydantic.Field(default=0.01, ge=1e-9)

    @pydantic.model_validator(mode="after")
    def _check_stability(self) -> Self:
        max_dt = _MAX_ELASTIC_STEP / (self.mu * self.k)
        if self.v0:
            max_dt = min(max_dt, _MAX_PROPULSION_STEP / self.v0)
        if self.dt > max_dt:
            raise ValueError(
                f"dt = {self.dt:g} is too large to be stable with these v0, mu and k; "
                f"use at most {max_dt:.3g}"
            )
        return self

    def snapshot_fields(self) -> dict[str, Field]:
        return {**super().snapshot_fields(), "headings": Field.per_particle("heading")}

    def initial_state(self, value: float, stream: Array) -> State:
        positions = self._ideal_gas(value, stream)
        arrays = {
            "positions": positions,
            "headings": uniforms(len(positions), stream),  # in turns
            # The rows are kept sorted by cell, so each disk carries its original index.
            "ids": np.arange(len(positions), dtype=np.uint32),
            "anchors": np.empty_like(positions),
            "lanes": raw_words(4 * LANES, stream),  # the generators of the rotational noise
            "quench": np.array([_MAX_QUENCH_ROUNDS]),  # the rounds of steepest descent left
            "steps": np.array([0]),  # the Euler steps since time 0
        }
        self._reset_anchors(arrays, _QUENCH_SKIN)
        return State(arrays, stream, absorbed=len(positions) == 0)

    def advance(self, state: State, until: float, budget: int) -> bool:
        arrays = state.arrays
        if arrays["quench"][0]:
            self._quench(state)
            return False
        steps_left = steps_due(until, self.dt) - int(arrays["steps"][0])
        steps = min(steps_left, max(1, budget // len(arrays["ids"])))
        if steps > 0:
            self._take_steps(
                state,
                steps,
                propulsion_step=self.v0 * self.dt,
                force_step=self.mu * self.k * self.dt,
                noise_step=math.sqrt(2 * self.nu_r * self.dt) / math.tau,
                skin=self._skin,
            )
            arrays["steps"] += steps
            state.clock = int(arrays["steps"][0]) * self.dt
        return steps == steps_left

    def snapshot(self, state: State) -> Snapshot:
        original_order = np.argsort(state.arrays["ids"])
        positions = self._wrap_into_box(state.arrays["positions"][original_order])
        turns = state.arrays["headings"][original_order]
        energy, forces = energy_and_forces(positions, self._side)
        forward_force = _total_force_along_headings(forces, turns)
        n_disks = max(len(positions), 1)
        observables = {
            "energy": self.k * energy / n_disks,
            "speed": self.v0 + self.mu * self.k * forward_force / n_disks,
        }
        return self._make_snapshot(positions, observables, headings=turns % 1 * math.tau)

    @property
    def _skin(self) -> float:
        """The skin of the Verlet list, in radii.

        It balances the cost of rebuilding the list, which is proportional to 1 / skin, against the
        cost of the extra pairs.
        """
        return min(max(7 * math.sqrt(self.v0 * self.dt), 0.1), 1.0)

    def _quench(self, state: State) -> None:
        """Run one round of steepest descent: Euler steps without propulsion or noise."""
        arrays = state.arrays
        self._take_steps(
            state,
            _QUENCH_STEPS_PER_ROUND,
            propulsion_step=0.0,
            force_step=_QUENCH_FORCE_STEP,
            noise_step=0.0,
            skin=_QUENCH_SKIN,
        )
        _, forces = energy_and_forces(self._wrap_into_box(arrays["positions"]), self._side)
        arrays["quench"][0] -= 1
        if abs(forces).max() < _QUENCH_FORCE_TOLERANCE or arrays["quench"][0] == 0:
            arrays["quench"][0] = 0
            self._reset_anchors(arrays, self._skin)

    def _reset_anchors(self, arrays: dict[str, Array], skin: float) -> None:
        """Sort and anchor the disks for a Verlet list with this skin."""
        _sort_and_anchor(
            positions=arrays["positions"],
            headings=arrays["headings"],
            ids=arrays["ids"],
            anchors=arrays["anchors"],
            side=self._side,
            cutoff=DIAMETER + skin,
        )

    def _take_steps(
        self,
        state: State,
        steps: int,
        *,
        propulsion_step: float,
        force_step: float,
        noise_step: float,
        skin: float,
    ) -> None:
        """Apply `_integrate` to a state, and raise a FloatingPointError if the run diverges."""
        is_stable = _integrate(
            positions=state.arrays["positions"],
            headings=state.arrays["headings"],
            ids=state.arrays["ids"],
            anchors=state.arrays["anchors"],
            lanes=state.arrays["lanes"],
            side=self._side,
            steps=steps,
            propulsion_step=propulsion_step,
            force_step=force_step,
            noise_step=noise_step,
            skin=skin,
        )
        if not is_stable:
            raise FloatingPointError(
                f"the run blew up after t = {state.clock:g}: a disk moved by more than its "
                f"diameter in one step; use a smaller dt than {self.dt:g}"
            )
        state.moves += steps

    def _wrap_into_box(self, positions: Array) -> Array:
        # The first remainder of a tiny negative coordinate can round up to the side itself.
        return positions % self._side % self._side


@kernel
def _integrate(
    positions: Array,
    headings: Array,
    ids: Array,
    anchors: Array,
    lanes: Array,
    side: float,
    steps: int,
    propulsion_step: float,
    force_step: float,
    noise_step: float,
    skin: float,
) -> bool:
    """Take Euler steps in place, and return False if the run diverges.

    In one step, a disk moves by `propulsion_step` along its heading and by `force_step` times the
    force on it. Its heading changes by Gaussian noise with a standard deviation of `noise_step`
    turns.

    The Verlet list is built from the anchors, which are part of the state. A restarted run
    therefore gets the same list, adds the forces in the same order, and rebuilds the list at the
    same step.
    """
    cutoff = DIAMETER + skin
    pairs = list_pairs(anchors, sort_by_cell(anchors, side, cutoff)[1], side, cutoff)
    forces = np.zeros_like(positions)
    noise_blocks = -(-len(ids) // (2 * LANES))  # rounded up
    noise = np.zeros(noise_blocks * 2 * LANES, np.float32)
    for _ in range(steps):
        add_forces(positions, pairs, side, forces)
        if noise_step:
            fill_normal(lanes, noise)
        list_is_stale = _euler_step(
            positions,
            headings,
            anchors,
            forces,
            noise,
            propulsion_step=propulsion_step,
            force_step=force_step,
            noise_step=noise_step,
            skin=skin,
        )
        if list_is_stale:
            if not (np.abs(positions - anchors) < DIAMETER + skin).all():  # NaN fails this too.
                return False
            starts = _sort_and_anchor(positions, headings, ids, anchors, side, cutoff)
            pairs = list_pairs(anchors, starts, side, cutoff)
    return True


@kernel
def _euler_step(
    positions: Array,
    headings: Array,
    anchors: Array,
    forces: Array,
    noise: Array,
    propulsion_step: float,
    force_step: float,
    noise_step: float,
    skin: float,
) -> bool:
    """Move and rotate every disk once, and reset `forces` to zero.

    Returns whether any disk is now half the skin or more from its anchor, or has a NaN position.
    """
    flat_positions, flat_anchors, flat_forces = positions.ravel(), anchors.ravel(), forces.ravel()
    list_is_stale = False
    for i in range(len(headings)):
        cos, sin = direction(headings[i])
        headings[i] += noise_step * noise[i]
        x = flat_positions[2 * i] + propulsion_step * cos + force_step * flat_forces[2 * i]
        y = flat_positions[2 * i + 1] + propulsion_step * sin + force_step * flat_forces[2 * i + 1]
        flat_positions[2 * i], flat_positions[2 * i + 1] = x, y
        flat_forces[2 * i] = flat_forces[2 * i + 1] = 0.0
        dx, dy = x - flat_anchors[2 * i], y - flat_anchors[2 * i + 1]
        list_is_stale |= not dx * dx + dy * dy < skin * skin / 4
    return list_is_stale


@kernel
def _sort_and_anchor(
    positions: Array, headings: Array, ids: Array, anchors: Array, side: float, cutoff: float
) -> Array:
    """Wrap the disks into the box, sort them by cell, and copy their positions to `anchors`.

    All four arrays are changed in place. Returns the cells' `starts`, as `sort_by_cell` does.
    """
    for i in range(len(ids)):  # `anchors` serves as scratch space until the last loop.
        for axis in range(2):
            anchors[i, axis] = wrapped(positions[i, axis], side)
    order, starts = sort_by_cell(anchors, side, cutoff)
    old_headings, old_ids = headings.copy(), ids.copy()
    for i, old_index in enumerate(order):
        positions[i, 0], positions[i, 1] = anchors[old_index, 0], anchors[old_index, 1]
        headings[i], ids[i] = old_headings[old_index], old_ids[old_index]
    for i in range(len(ids)):
        anchors[i, 0], anchors[i, 1] = positions[i, 0], positions[i, 1]
    return starts


@kernel
def _total_force_along_headings(forces: Array, headings: Array) -> float:
    """Return the sum, over the disks, of the force's component along the heading (in turns)."""
    total = 0.0
    for i in range(len(headings)):
        cos, sin = direction(headings[i])
        total += cos * forces[i, 0] + sin * forces[i, 1]
    return total
