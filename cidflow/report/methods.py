"""A paragraph on what was really run, and the works that it rests on."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from cidflow.analysis.selection import control_name, extra_cid_variables, stop_times
from cidflow.analysis.transition.detect import MIN_POINTS
from cidflow.analysis.transition.locate import shows_drift
from cidflow.core.axes import format_range
from cidflow.core.version import __version__
from cidflow.progress.tally import format_count
from cidflow.store.format.manifest import Manifest

_WORKS = {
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
_DONE = {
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
_MOST_KINDS = 8


def methods(
    results: xr.Dataset,
    manifest: Manifest | None,
    variable: str,
    since: float | None,
    *,
    fitted: bool,
    steered: bool,
) -> tuple[str, list[str]]:
    """The text, and the works in the order of their numbers in it.

    `fitted` says that exponents were, and `steered` that a search for a precision added runs.
    """
    cited: list[str] = []

    def cite(*keys: str) -> str:
        cited.extend(key for key in keys if key in _WORKS and key not in cited)
        numbers = [str(cited.index(key) + 1) for key in keys if key in cited]
        return f" [{', '.join(numbers)}]" * bool(numbers)

    results = results.isel(model=results["done"].any(results["done"].dims[1:]).values)
    if not results.sizes["model"]:
        return "Nothing has been computed yet.", []
    kinds, text = list(dict.fromkeys(results["kind"].values.tolist())), []
    for kind in kinds[:_MOST_KINDS]:
        own = results.isel(model=results["kind"].values == kind)
        what = _DONE.get(kind, f"simulated the model {kind.rpartition(':')[2]}")
        text.append(f"We {what}{cite(kind)}{_parameters(own)}, {_extent(own, manifest)}.")
        text += _films(own, manifest, lambda: cite("context", "film"))
    text += [
        f"{format_count(len(kinds) - _MOST_KINDS, 'further kind')} are in the sweep below."
    ] * (len(kinds) > _MOST_KINDS)
    if steered:
        text.append(
            "Values, seeds and times were added in rounds, according to which of them limited the "
            "error of a transition."
        )
    if len(stops := stop_times(results)):
        text.append(
            f"Of all the runs, {len(stops):,} were stopped early, between the times "
            f"{stops.min():g} and {stops.max():g}, once their "
            "values had been flat within their noise for a decade of time; their last values "
            "stand for later times."
        )
    text.append(
        f"The computable information density (CID){cite('cid')} of a snapshot is the length of its "
        f"LZ77 code{cite('lz77')} along a Hilbert curve, divided by that of as many fair coins as "
        "it has sites."
    )
    for name, keys in extra_cid_variables(results).items():
        text.append(f"We also measured {name}, with {_listed(keys)}{cite(keys['estimator'])}.")
    text += _search(results, variable, since)
    if fitted:
        text.append(
            "Relaxation times are from fits of A t^(−δ) exp(−t/τ) + y∞ to the tail of each mean "
            "curve, and ν∥ is the median slope of log τ against the log of the distance from the "
            "transition, with a 95% bootstrap interval."
        )
    used = dict.fromkeys(entry["cidflow"] for entry in manifest.versions) if manifest else ()
    ran = (
        f"The sweep was run with cidflow {' and '.join(used)}, and" if used else "The results were"
    )
    text.append(f"{ran} analysed with cidflow {__version__}.")
    software = f"The cidflow developers, cidflow, version {__version__} (software)."
    return " ".join(text), [*map(_WORKS.__getitem__, cited), software]


def _search(results: xr.Dataset, variable: str, since: float | None) -> Iterable[str]:
    known = results[variable].notnull()
    if known.any(("time", "seed")).sum(control_name(known)).max() < MIN_POINTS:
        return
    times = results["time"].values[known.any(("model", control_name(known), "seed")).values]
    when = "at the last time" if since is None else f"averaged over the times from {since:g} on"
    drift = ", and the drift since a third of that time" * (since is None and shows_drift(times))
    yield (
        f"Transitions were sought in {variable} {when}, by weighing forms with a step, a kink or "
        "a power law against a smooth curve. Their errors join the doubt of the fit, half the grid "
        f"spacing and half of any width{drift}; they leave out the size of the system."
    )


def _parameters(own: xr.Dataset) -> str:
    keys = {}
    for name, column in own["model"].coords.items():
        values = [v for v in dict.fromkeys(np.ravel(column.values).tolist()) if v == v and v != ""]
        if values and name not in ("model", "kind"):
            is_text = isinstance(values[0], str | bool)
            keys[name] = (
                " or ".join(map(str, values[:6]))
                if is_text
                else format_range(values).replace(", ", " or ")
            )
    return f" with {_listed(keys)}" * bool(keys)


def _extent(own: xr.Dataset, manifest: Manifest | None) -> str:
    done, control = own["done"], own[control_name(own)]
    values = control.values[done.any(("model", "time", "seed")).values]
    times = own["time"].values[done.any(("model", control.name, "seed")).values]
    seeds = done.any("time").sum("seed").values
    least, most = seeds[seeds > 0].min(), seeds.max()
    unit = manifest.models[own["model"].values[0]].time_unit if manifest else ""
    each = format_count(most, "seed") if least == most else f"{least} to {most} seeds"
    taken = f", and {format_count(len(times), 'snapshot time')} up to {times[-1]:g} {unit}".rstrip()
    name = control.attrs.get("long_name", control.name)
    span = format_range(values)
    where = (
        span.replace("values", f"values of the {name}") if len(values) > 4 else f"the {name} {span}"
    )
    return f"at {where}, with {each} each" + taken * bool(times[-1])


def _films(own: xr.Dataset, manifest: Manifest | None, cite: Any) -> Iterable[str]:
    tables = (
        (manifest.models[label].settings.get("film") for label in own["model"].values)
        if manifest
        else ()
    )
    for keys in dict.fromkeys(_listed(table) for table in tables if table):
        yield (
            f"At each time we took a film, with {keys}. Its entropy rate and entropy production "
            f"are from a context tree that was fitted to one half and scored on the other{cite()}."
        )


def _listed(keys: dict[Any, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in keys.items())
