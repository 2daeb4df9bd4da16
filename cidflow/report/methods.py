"""The report's paragraph of methods, which describes what was really run, and its references."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from cidflow.analysis.selection import control_name, extra_cid_variables, stop_times
from cidflow.core.axes import format_range
from cidflow.core.formatting import format_count
from cidflow.core.version import __version__
from cidflow.store.format.manifest import Manifest

# The literature, keyed by a kind of model, an estimator or a method.
_REFERENCES = {
    "cid": "S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).",
    "lz77": "J. Ziv and A. Lempel, IEEE Trans. Inf. Theory 23, 337 (1977).",
    "context": "F. M. J. Willems et al., IEEE Trans. Inf. Theory 41, 653 (1995).",
    "film": "S. Ro et al., Phys. Rev. Lett. 129, 220601 (2022).",
    "manna": "S. S. Manna, J. Phys. A 24, L363 (1991).",
    "clg": "M. Rossi, R. Pastor-Satorras and A. Vespignani, Phys. Rev. Lett. 85, 1803 (2000).",
    "randorg": "L. Corté, P. M. Chaikin, J. P. Gollub and D. J. Pine, Nat. Phys. 4, 420 (2008).",
    "abp": "Y. Fily and M. C. Marchetti, Phys. Rev. Lett. 108, 235702 (2012).",
    "ising": "U. Wolff, Phys. Rev. Lett. 62, 361 (1989).",
    "potts": "R. H. Swendsen and J.-S. Wang, Phys. Rev. Lett. 58, 86 (1987).",
    "vicsek": "T. Vicsek et al., Phys. Rev. Lett. 75, 1226 (1995).",
    "hard-disks": "E. P. Bernard, W. Krauth and D. B. Wilson, Phys. Rev. E 80, 056704 (2009).",
}
# What was done for each built-in kind of model or source, as it follows the word "We".
_ACTIONS = {
    "manna": "simulated the Manna model",
    "clg": "simulated the conserved lattice gas",
    "randorg": "simulated random organization",
    "abp": "simulated active Brownian particles",
    "ising": "simulated the Ising model by Wolff's cluster flips",
    "potts": "simulated the Potts model by Swendsen and Wang's cluster flips",
    "vicsek": "simulated the Vicsek model",
    "hard-disks": "sampled hard disks by event-chain Monte Carlo",
    "bernoulli": "sampled independent sites",
    "clg-absorbing": "sampled the absorbing states of the conserved lattice gas uniformly",
    "clg-active": "sampled the active states of the conserved lattice gas uniformly",
    "deterministic": "generated deterministic sequences",
    "command": "ran an outside program",
    "files": "read snapshots from files",
    "imported": "read snapshots from files",
}

# These limits keep the paragraph readable.
_MAX_KINDS = 8
_MAX_TEXT_VALUES = 6
# `format_range` lists up to this many values, and summarises more.
_MAX_LISTED_VALUES = 4


class Methods(NamedTuple):
    """The paragraph, and the references in the order of their numbers in it."""

    text: str
    references: list[str]


class _Bibliography:
    """The references that have been cited so far, numbered in order of first use."""

    def __init__(self) -> None:
        self._keys: list[str] = []

    def cite(self, *keys: str) -> str:
        """Return a citation such as " [1, 2]". Keys that have no reference are ignored."""
        known_keys = [key for key in keys if key in _REFERENCES]
        if not known_keys:
            return ""
        for key in known_keys:
            if key not in self._keys:
                self._keys.append(key)
        numbers = [str(self._keys.index(key) + 1) for key in known_keys]
        return f" [{', '.join(numbers)}]"

    def references(self) -> list[str]:
        """Return the text of each cited reference, in numerical order."""
        return [_REFERENCES[key] for key in self._keys]


def describe_methods(
    results: xr.Dataset,
    manifest: Manifest | None,
    *,
    analysis_sentences: Sequence[str],
    steered: bool,
) -> Methods:
    """Describe how `results` were produced. Models that have no snapshot yet are left out.

    `analysis_sentences` come from the sections of the analysis. `steered` says whether a search for
    a precision added runs. `manifest` is None if the results no longer record their origin.
    """
    has_snapshots = results["done"].any(results["done"].dims[1:]).values
    results = results.isel(model=has_snapshots)
    if not results.sizes["model"]:
        return Methods("Nothing has been computed yet.", [])

    bibliography = _Bibliography()
    sentences = [
        *_describe_models(results, manifest, bibliography),
        *_describe_steering(results, steered=steered),
        *_describe_measurements(results, bibliography),
        *analysis_sentences,
        _describe_versions(manifest),
    ]
    software = f"The cidflow developers, cidflow, version {__version__} (software)."
    return Methods(" ".join(sentences), [*bibliography.references(), software])


def _describe_models(
    results: xr.Dataset, manifest: Manifest | None, bibliography: _Bibliography
) -> list[str]:
    """Return the sentences on each kind of model: its parameters, its points and its films."""
    kinds = list(dict.fromkeys(results["kind"].values.tolist()))
    sentences = []
    for kind in kinds[:_MAX_KINDS]:
        models = results.isel(model=results["kind"].values == kind)
        class_name = kind.rpartition(":")[2]
        action = _ACTIONS.get(kind, f"simulated the model {class_name}") + bibliography.cite(kind)
        sentences.append(
            f"We {action}{_parameters_clause(models)}, {_points_clause(models, manifest)}."
        )
        if manifest:
            sentences += _describe_films(models, manifest, bibliography)
    if len(kinds) > _MAX_KINDS:
        further_kinds = format_count(len(kinds) - _MAX_KINDS, "further kind")
        sentences.append(f"{further_kinds} are in the sweep below.")
    return sentences


def _parameters_clause(models: xr.Dataset) -> str:
    """Return a clause such as " with size = 16 or 32", or "" if there are no parameters."""
    parameters = {}
    for name, column in models["model"].coords.items():
        distinct = dict.fromkeys(np.ravel(column.values).tolist())
        values = [value for value in distinct if is_parameter_set(value)]
        if not values or name in ("model", "kind"):
            continue
        if isinstance(values[0], str | bool):
            parameters[str(name)] = " or ".join(map(str, values[:_MAX_TEXT_VALUES]))
        else:
            parameters[str(name)] = format_range(values).replace(", ", " or ")
    return f" with {_format_settings(parameters)}" if parameters else ""


def is_parameter_set(value: object) -> bool:
    """Return whether a model has a parameter. Results hold NaN or "" for one that it lacks."""
    is_nan = isinstance(value, float) and np.isnan(value)
    return not is_nan and value != ""


def _points_clause(models: xr.Dataset, manifest: Manifest | None) -> str:
    """Return a clause on the control values, seeds and times that have a snapshot."""
    done = models["done"]
    control = models[control_name(models)]

    controls = control.values[done.any(("model", "time", "seed")).values]
    control_title = control.attrs.get("long_name", control.name)
    if len(controls) > _MAX_LISTED_VALUES:
        first, last = format_range([controls.min()]), format_range([controls.max()])
        where = f"{len(controls):,} values of the {control_title} from {first} to {last}"
    else:
        where = f"the {control_title} {format_range(controls)}"

    seed_counts = done.any("time").sum("seed").values
    fewest, most = seed_counts[seed_counts > 0].min(), seed_counts.max()
    seeds = format_count(most, "seed") if fewest == most else f"{fewest} to {most} seeds"
    clause = f"at {where}, with {seeds} each"

    times = models["time"].values[done.any(("model", control.name, "seed")).values]
    if times[-1]:
        unit = manifest.models[models["model"].values[0]].time_unit if manifest else ""
        clause += f", and {format_count(len(times), 'snapshot time')} up to {times[-1]:g} {unit}"
    return clause.rstrip()


def _describe_films(
    models: xr.Dataset, manifest: Manifest, bibliography: _Bibliography
) -> list[str]:
    """Return a description of each distinct set of film settings among `models`."""
    films = [manifest.models[label].settings.get("film") for label in models["model"].values]
    return [
        f"At each time we took a film, with {settings}. Its entropy rate and entropy production "
        "are from a context tree that was fitted to one half and scored on the other"
        f"{bibliography.cite('context', 'film')}."
        for settings in dict.fromkeys(_format_settings(film) for film in films if film)
    ]


def _describe_steering(results: xr.Dataset, *, steered: bool) -> list[str]:
    """Return the sentences on runs that were added for a precision, or were stopped early."""
    sentences = []
    if steered:
        sentences.append(
            "Values, seeds and times were added in rounds, according to which of them limited the "
            "error of a transition."
        )
    stops = stop_times(results)
    if len(stops):
        sentences.append(
            f"Of all the runs, {len(stops):,} were stopped early, between the times "
            f"{stops.min():g} and {stops.max():g}, once their values had been flat within their "
            "noise for a decade of time; their last values stand for later times."
        )
    return sentences


def _describe_measurements(results: xr.Dataset, bibliography: _Bibliography) -> list[str]:
    """Return the definition of CID, and a sentence on each further CID that was measured."""
    sentences = [
        f"The computable information density (CID){bibliography.cite('cid')} of a snapshot is the "
        f"length of its LZ77 code{bibliography.cite('lz77')} along a Hilbert curve, divided by "
        "that of as many fair coins as it has sites."
    ]
    for name, settings in extra_cid_variables(results).items():
        citation = bibliography.cite(settings["estimator"])
        sentences.append(f"We also measured {name}, with {_format_settings(settings)}{citation}.")
    return sentences


def _describe_versions(manifest: Manifest | None) -> str:
    analysed = f"analysed with cidflow {__version__}."
    if not manifest or not manifest.versions:
        return f"The results were {analysed}"
    versions = dict.fromkeys(entry["cidflow"] for entry in manifest.versions)
    return f"The sweep was run with cidflow {' and '.join(versions)}, and {analysed}"


def _format_settings(settings: Mapping[str, object]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in settings.items())
