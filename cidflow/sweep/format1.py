"""Matching a sweep's models to those in a store that was created in format 1.

A sweep rounds real parameters to 12 significant digits, but format 1 stored them unrounded, and
also put them unrounded into labels. A run's random stream is seeded from its exact parameters, so
such a store must be resumed and extended with the values that it holds.
"""

import dataclasses
import re
from typing import Any

from cidflow.core.axes import round_significant
from cidflow.sources.model.simulation import Simulation
from cidflow.store.format.manifest import Manifest
from cidflow.sweep.plan import Part

_UNROUNDED_NUMBER = re.compile(r"\d+\.\d{12,}")


def as_stored(part: Part, manifest: Manifest) -> Part:
    """Return `part` with the label and the exact parameters under which the store holds it.

    The part is returned unchanged if the store has no model that matches it up to rounding.
    """
    source = part.source
    # Format 1 could sweep a model only over its own control.
    if not isinstance(source, Simulation) or source.fixed is not None:
        return part

    # The best match is a stored model with exactly the parameters that the user gave.
    unrounded = part.unrounded
    if unrounded and unrounded.label in manifest.models:
        assert isinstance(unrounded.source, Simulation)
        if manifest.models[unrounded.label].parameters == unrounded.source.parameters:
            return unrounded

    # Otherwise take the first model that matches after rounding, trying the part's label first.
    for label in sorted(manifest.models, key=lambda label: label != part.label):
        stored = manifest.models[label]
        if (
            stored.kind == source.model.kind
            and _rounded_label(label) == _rounded_label(part.label)
            and rounded_parameters(stored.parameters) == rounded_parameters(source.parameters)
        ):
            if label == part.label and stored.parameters == source.parameters:
                return part
            model = type(source.model)(**stored.parameters)
            return Part(
                label=label,
                source=dataclasses.replace(source, model=model),
                axes=part.axes,
                family=part.family,
            )
    return part


def rounded_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters with each real number rounded as a sweep rounds it."""
    return {
        name: round_significant(value) if isinstance(value, float) else value
        for name, value in parameters.items()
    }


def _rounded_label(label: str) -> str:
    """Round the numbers in a label.

    >>> _rounded_label("vicsek-speed-0.30000000000000004")
    'vicsek-speed-0.3'
    """
    return _UNROUNDED_NUMBER.sub(lambda match: str(round_significant(float(match[0]))), label)
