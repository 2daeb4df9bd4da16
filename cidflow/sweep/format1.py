"""Finding a model in a store that holds its parameters unrounded, as format 1 did."""

import dataclasses
import re
from typing import Any

from cidflow.core.axes import round_significant
from cidflow.sources.model.simulation import Simulation
from cidflow.store.format.manifest import Manifest
from cidflow.sweep.plan import Part

_LONG_NUMBER = re.compile(r"\d+\.\d{12,}")


def as_stored(part: Part, manifest: Manifest) -> Part:
    """The part with the store's label and exact parameters, since those seed its runs."""
    source = part.source
    if not isinstance(source, Simulation) or source.fixed is not None:
        return part
    given = part.unrounded
    if given and given.label in manifest.models:
        assert isinstance(given.source, Simulation)
        if manifest.models[given.label].parameters == given.source.parameters:
            return given
    for label in sorted(manifest.models, key=lambda label: label != part.label):
        stored = manifest.models[label]
        if (
            stored.kind == source.model.kind
            and _plain_label(label) == _plain_label(part.label)
            and rounded_parameters(stored.parameters) == rounded_parameters(source.parameters)
        ):
            if (label, stored.parameters) == (part.label, source.parameters):
                break
            model = type(source.model)(**stored.parameters)
            return Part(label, dataclasses.replace(source, model=model), part.axes, part.family)
    return part


def _plain_label(label: str) -> str:
    return _LONG_NUMBER.sub(lambda match: str(round_significant(float(match[0]))), label)


def rounded_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    return {k: round_significant(v) if isinstance(v, float) else v for k, v in parameters.items()}
