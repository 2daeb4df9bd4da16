"""Particles in H5MD, as ESPResSo, HALMD and LAMMPS write it."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.arrays import choose
from cidflow.readers.formats import hdf5
from cidflow.readers.frames import Box, Format, InputFile, Particles, named_values


def matches(source: InputFile) -> bool:
    return hdf5.matches(source) and hdf5.holds(
        source, lambda file: {"h5md", "particles"} <= set(file)
    )


def read(source: InputFile) -> Iterator[Particles]:
    with hdf5.open_file(source) as file:
        groups = {name: group for name, group in file["particles"].items() if "position" in group}
        if len(chosen := choose(source, list(groups))) > 1:
            raise InputError("--key must name one group of particles")
        group, options = groups[chosen[0]], source.options
        parts = {name: _Element(item) for name, item in group.items() if _Element.is_one(item)}
        position, edges = parts["position"], group.get("box/edges")
        edges = _Element(edges) if edges is not None else None
        taken = ["position", *["species"] * options.species, *(options.values or ())]
        source.describe(
            [f"{chosen[0]}/{name}" for name in taken[:1]] + taken[1:],
            [name for name in parts if name != "position"],
        )
        for row, time in enumerate(position.times):
            column = functools.partial(_column, parts, row)
            species = column("species").ravel() if options.species and "species" in parts else None
            values = named_values(source, {name: functools.partial(column, name) for name in parts})
            box = _box(group, None if edges is None else edges.beside(position, row), position.unit)
            yield Particles(
                column("position").astype(np.float64), box, species, float(time), values=values
            )


def _column(parts: dict[str, "_Element"], row: int, name: str) -> Any:
    """A slot whose id is negative holds no particle."""
    values = parts[name].beside(parts["position"], row)
    return (
        values[parts["id"].beside(parts["position"], row).ravel() >= 0] if "id" in parts else values
    )


def _box(group: Any, edges: Any, unit: str) -> Box | None:
    attrs = group["box"].attrs if "box" in group else {}
    edges = attrs.get("edges") if edges is None else edges
    if edges is None or (box := Box.of_cell(edges, unit, attrs.get("offset", 0.0))) is None:
        return None
    walls = [hdf5.text_of(word) for word in attrs.get("boundary", ["periodic"] * len(edges))]
    if "periodic" not in walls:  # The edges are then only placeholders.
        return None
    return dataclasses.replace(box, periodic=tuple(word == "periodic" for word in walls))


class _Element:
    """A quantity that is constant, or else stored at steps of its own."""

    def __init__(self, item: Any) -> None:
        self._fixed = hasattr(item, "shape")
        self._value = item if self._fixed else item["value"]
        self.unit = hdf5.text_of(self._value.attrs.get("unit", ""))
        count = 1 if self._fixed else len(self._value)
        self.steps = list(range(count)) if self._fixed else _series(item, "step", count)
        timed = not self._fixed and ("time" in item or "step" in item)
        self.times = (
            _series(item, "time" if "time" in item else "step", count)
            if timed
            else [math.nan] * count
        )
        self._rows = {step: row for row, step in enumerate(self.steps)}

    @staticmethod
    def is_one(item: Any) -> bool:
        return hasattr(item, "shape") or "value" in item

    def beside(self, other: "_Element", row: int) -> Any:
        """Its value at the step of the other's row."""
        if self._fixed or len(self._value) == 1:
            return self._value[()] if self._fixed else self._value[0]
        if (step := other.steps[row]) in self.steps[row : row + 1]:  # Steps may repeat.
            return self._value[row]
        if step not in self._rows:
            raise InputError(f"{self._value.parent.name} has no value at step {step}")
        return self._value[self._rows[step]]


def _series(item: Any, name: str, count: int) -> list[Any]:
    """A single number is the interval."""
    if name not in item:
        return list(range(count))
    data = item[name]
    return (
        data[:count] if data.shape else data.attrs.get("offset", 0) + data[()] * np.arange(count)
    ).tolist()


FORMAT = Format("h5md", read, matches, (".h5md",), ("key",))
