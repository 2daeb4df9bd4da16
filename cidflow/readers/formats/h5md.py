"""Particle trajectories in H5MD, the HDF5 convention of ESPResSo, HALMD and LAMMPS::

    h5md/                   marks the convention
    particles/<group>/      --key chooses one of several groups
        position            an element, of shape (N, D) at each step
        species, id, ...    further elements, which --values may name
        box/                with the attributes boundary, and perhaps edges and offset
            edges           an element: the box's sides, or its edge vectors

An *element* is either a dataset, which is constant, or a group of the datasets ``value``, ``step``
and ``time``, which have a row for each sample. Each element may be sampled at different steps.
Each sample of the positions is a frame.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.arrays import select_arrays
from cidflow.readers.formats import hdf5
from cidflow.readers.frames import Box, Format, InputFile, Particles, named_values


class _Element:
    """An H5MD element: a quantity that is constant, or that is sampled at its own steps.

    Attributes
    ----------
    unit
        The unit of the values, or "".
    steps
        The simulation step of each sample. A constant has one sample.
    times
        The time of each sample, or failing that its step, or NaN.
    """

    def __init__(self, node: Any) -> None:
        self._is_constant = _is_dataset(node)
        self._values = node if self._is_constant else node["value"]
        self.unit = hdf5.decode_attribute(self._values.attrs.get("unit", ""))
        self.steps: list[Any] = [0]
        self.times: list[Any] = [math.nan]
        if not self._is_constant:
            count = len(self._values)
            if "step" in node:
                self.steps = _read_axis(node["step"], count)
                self.times = self.steps
            else:
                self.steps = list(range(count))
                self.times = [math.nan] * count
            if "time" in node:
                self.times = _read_axis(node["time"], count)
        self._sample_of_step = {step: sample for sample, step in enumerate(self.steps)}

    def value_in_frame(self, position: "_Element", frame: int) -> Any:
        """Return this element's value at the step of sample number `frame` of the positions."""
        if self._is_constant:
            return self._values[()]
        if len(self._values) == 1:
            return self._values[0]
        step = position.steps[frame]
        # Steps may repeat, so the sample with the same number is preferred to a look-up by step.
        if frame < len(self.steps) and self.steps[frame] == step:
            return self._values[frame]
        if step not in self._sample_of_step:
            raise InputError(f"{self._values.parent.name} has no value at step {step}")
        return self._values[self._sample_of_step[step]]


def matches(source: InputFile) -> bool:
    """Return whether the file is an HDF5 file with the groups "h5md" and "particles"."""
    return hdf5.matches(source) and hdf5.satisfies(
        source, lambda file: {"h5md", "particles"} <= set(file)
    )


def read(source: InputFile) -> Iterator[Particles]:
    """Yield a frame for each sample of the positions of one group of particles."""
    options = source.options
    with hdf5.open_file(source) as file:
        groups = {name: group for name, group in file["particles"].items() if "position" in group}
        group_names = select_arrays(source, list(groups))
        if len(group_names) > 1:
            raise InputError("--key must name one group of particles")
        group = groups[group_names[0]]
        elements = {
            name: _Element(node)
            for name, node in group.items()
            if _is_dataset(node) or "value" in node
        }
        position = elements["position"]
        edges_node = group.get("box/edges")
        edges_element = None if edges_node is None else _Element(edges_node)

        used_names = [f"{group_names[0]}/position"]
        if options.species:
            used_names.append("species")
        used_names.extend(options.values or ())
        source.describe(used_names, [name for name in elements if name != "position"])

        for frame, time in enumerate(position.times):
            read_element = functools.partial(_read_per_particle, elements, frame)
            species = None
            if options.species and "species" in elements:
                species = read_element("species").ravel()
            values = named_values(
                source, {name: functools.partial(read_element, name) for name in elements}
            )
            edges = None if edges_element is None else edges_element.value_in_frame(position, frame)
            box = _read_box(group, edges, position.unit)
            yield Particles(
                positions=read_element("position").astype(np.float64),
                box=box,
                species=species,
                time=float(time),
                values=values,
            )


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "shape")


def _read_axis(dataset: Any, count: int) -> list[Any]:
    """Return `count` steps or times. A scalar dataset holds the interval between them."""
    if dataset.shape:
        return dataset[:count].tolist()
    return (dataset.attrs.get("offset", 0) + dataset[()] * np.arange(count)).tolist()


def _read_per_particle(elements: dict[str, _Element], frame: int, name: str) -> Any:
    """Return an element's values in a frame, without the empty slots, whose id is negative."""
    position = elements["position"]
    values = elements[name].value_in_frame(position, frame)
    if "id" not in elements:
        return values
    ids = elements["id"].value_in_frame(position, frame).ravel()
    return values[ids >= 0]


def _read_box(group: Any, edges: Any, unit: str) -> Box | None:
    """Return the box of a group. `edges` is the value of the element box/edges, or None."""
    attrs = group["box"].attrs if "box" in group else {}
    if edges is None:
        edges = attrs.get("edges")
    if edges is None:
        return None
    box = Box.from_cell(edges, unit=unit, origin=attrs.get("offset", 0.0))
    if box is None:
        return None
    boundaries = attrs.get("boundary", ["periodic"] * len(edges))
    periodic = tuple(hdf5.decode_attribute(boundary) == "periodic" for boundary in boundaries)
    if not any(periodic):  # The edges are then only placeholders.
        return None
    return dataclasses.replace(box, periodic=periodic)


FORMAT = Format(name="h5md", read=read, matches=matches, suffixes=(".h5md",), takes=("key",))
