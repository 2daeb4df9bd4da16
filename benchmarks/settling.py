"""What settling changes and saves: ``python -m benchmarks.settling [agreement] [pilots]``.

A pilot is a preset at a small size, with one seed. Its stops price the runs of the full size, at
the pace that ``--dry-run`` finds.
"""

import sys
import tempfile

import numpy as np
import xarray as xr

import cidflow
from cidflow import analysis
from cidflow.models import Clg, Manna, RandOrg

SMALL = {
    "manna": (Manna(size=128), np.linspace(0.55, 0.8, 41), 3e4),
    "clg": (Clg(size=4000), np.linspace(0.3, 0.7, 41), 1e5),
    "randorg": (RandOrg(size=80), np.linspace(0.3, 0.42, 31), 3e4),
}
PILOTS = {  # The changes to a model, and the share of its densities to take.
    "paper-manna": ({"size": 128}, 1),
    "paper-clg": ({"size": 3000}, 1),
    "paper-randorg": ({"size": 32}, 2),
    "paper-abp": ({"size": 32, "dt": 0.2}, 5),
    "paper-abp-fast": ({"size": 32, "dt": 0.2}, 5),
}


def results_of(sweep: cidflow.Sweep) -> xr.Dataset:
    with tempfile.TemporaryDirectory() as store:
        return cidflow.run(sweep, store, workers=1, progress=False)


def conclusions(results: xr.Dataset) -> str:
    found = analysis.transitions(results)
    fits = analysis.critical_exponents(analysis.relaxation_times(results, method="paper"), found)
    exponents = [
        f"{fit.nu.item():.2f} ({fit.nu_low.item():.2f} to {fit.nu_high.item():.2f})"
        for fit in (fits.sel(side=side) for side in ("below", "above"))
    ]
    place = f"{found.critical.item():.4f} ± {found.critical_error.item():.4f}"
    return " | ".join([place, *(text if "nan" not in text else "none" for text in exponents)])


def agreement() -> None:
    print("| Model | Until | ρc | ν∥ below | ν∥ above | Last CID, less the full runs' |")
    print("|---|---|---|---|---|---|")
    for label, (model, density, last) in SMALL.items():
        axes = {"density": density, "time": {"stop": last, "per_decade": 8}, "seed": 3}
        full, settled = (
            results_of(cidflow.Sweep(model, **axes, keep="none", until=until))
            for until in ("end", "settled")
        )
        gaps = analysis.hold_last(settled).cid[0, :, -1] - full.cid[0, :, -1]
        noise = full.cid.sel(time=slice(last / 3, None)).var("time", ddof=1)[0]
        noise = np.sqrt(2 * noise.mean("seed"))
        scores = (gaps / noise).where(settled.stopped[0].notnull() & (noise > 1e-9))
        frozen = abs(gaps.where(noise <= 1e-9)).max()
        text = (
            f"{scores.mean():+.2f} ± {scores.std():.2f} of the noise; at most {frozen:g} if frozen"
        )
        print(f"| {label} | the end | {conclusions(full)} | |")
        print(f"| | settled | {conclusions(settled)} | {text} |", flush=True)


def pilots() -> None:
    print("| Preset | Share of the cost that is left |\n|---|--:|")
    for name, (changes, every) in PILOTS.items():
        sweep = cidflow.Sweep.load(name)
        part, label = sweep._plan.parts[0], next(iter(sweep.models))
        table = sweep.to_dict()["models"][label]
        table |= {**changes, "seed": 1, "density": table["density"][::every]}
        results = results_of(cidflow.Sweep({label: table}, until="settled", keep="none"))
        last, density = table["time"][-1], results.density.values
        reach = results.time.where(results.done).max("time").values.ravel()
        picks = density[np.linspace(0, len(density) - 1, 17).astype(int)]
        costs = [part.source.cost(value, last, lambda *_: None).run_seconds for value in picks]
        full = np.interp(density, picks, costs)
        print(f"| `{name}` | 1/{full.sum() / (full @ reach / last):.0f} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("agreement", "pilots"):
        {"agreement": agreement, "pilots": pilots}[part]()
