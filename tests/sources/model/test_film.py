import contextlib
import json
from time import thread_time
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import cidflow
from benchmarks import films
from cidflow import InputError, Sweep, analysis, plots
from cidflow.engine.driver import Driver
from cidflow.engine.preflight import validate_against_store
from cidflow.models import Abp, Manna, Vicsek
from cidflow.progress.forecast import forecast
from cidflow.store.maintenance.verification import verify
from tests.helpers import assert_same_store, drive, loaded, toy_table
from tests.user_models import Clocks


def test_a_driven_lattice_has_its_exact_rates(tmp_path, client):
    sweep = Sweep(Clocks(), drive=[0, 1, 2], time=[5], film={"frames": 400}, keep="none")
    results = cidflow.run(sweep, tmp_path, client, progress=False).squeeze()
    on = 0.6 / (1 + np.exp(-results.drive))
    exact = {
        "entropy_production": 256 * (2 * on - 0.6) * results.drive,
        "entropy_rate": -sum(p * np.log2(p) for p in (on, 0.6 - on, 0.4)),
    }
    for name, truth in exact.items():
        assert (abs(results[name] - truth) < 3 * results[f"{name}_error"]).all()
        assert (results[f"{name}_error"] < 0.02 * truth.max()).all()
        assert results[f"{name}_reliable"].all()
    assert not list(tmp_path.glob("snapshots/*/*/c.0.0.0*"))
    assert Sweep(**sweep.to_dict()) == sweep
    assert (
        plots.cid_curves(results, variable="entropy_production")
        .get_ylabel()
        .endswith("(nats/frame)")
    )


@pytest.mark.parametrize("model", [Manna(size=16), Abp(size=8, dt=0.1)])
def test_a_film_shows_the_run_and_changes_no_bit_of_it(tmp_path, model):
    axes = {"density": [0.3, 0.8], "time": [0, 1, 4]}
    drive(Sweep(model, **axes, film={"frames": 6, "interval": 0.5}), tmp_path / "filmed")
    drive(Sweep(model, **{**axes, "time": np.arange(0, 7, 0.5)}), tmp_path / "plain")
    filmed, plain = (
        cidflow.open_snapshots(tmp_path / name, model.kind).load(scheduler="synchronous")
        for name in ("filmed", "plain")
    )
    xr.testing.assert_equal(filmed.drop_vars("film"), plain.sel(time=axes["time"]))
    for time in axes["time"]:
        frames = plain.grid.sel(time=time + 0.5 * np.arange(6)).transpose("density", "seed", ...)
        np.testing.assert_array_equal(filmed.film.sel(time=time), frames)
    assert len(list(tmp_path.glob("filmed/snapshots/*/film/c.*"))) == 6
    plots.snapshot(filmed.isel(density=1, time=2, seed=0))
    with pytest.raises(InputError, match="has film = "):
        drive(Sweep(model, **axes), tmp_path / "filmed")


def frames_in(checkpoint):
    with np.load(checkpoint) as arrays:
        return next(len(arrays[name]) for name in arrays if name.endswith("film.taken"))


def test_a_long_film_survives_kills(tmp_path):
    sweep = Sweep(Clocks(nap=0.001), drive=[1], time=[3, 20], film={"frames": 60, "interval": 2})
    drive(sweep, tmp_path / "calm")
    store, taken = tmp_path / "out", []
    while len(taken) < 5:
        with contextlib.closing(
            Driver(validate_against_store(sweep, store, trial=False), store, 0.005)
        ) as driver:
            task = driver.schedule.next_task()
            task.function(task.spec)  # Its report is lost with the driver.
        saved = list(store.glob("checkpoints/*/*/film-3*/*.npz"))
        assert len(saved) <= 1
        taken += [frames_in(path) for path in saved]
    assert taken == sorted(taken)
    assert taken[-1] > taken[0]
    drive(sweep, store, 0.02)
    assert verify(store)[0] == []
    assert_same_store(store, tmp_path / "calm")
    assert not list(store.glob("checkpoints/*/*/film-*"))


def test_headings_and_their_reversal(tmp_path):
    film = {"frames": 200, "field": "headings", "sectors": 4, "bins": 6, "reverse": [0, 3, 4, 1, 2]}
    drive(Sweep(Vicsek(size=8), noise=[1.0], time=[5], film=film), tmp_path)
    stack = cidflow.open_snapshots(tmp_path, "vicsek")
    found = analysis.entropy_production(stack).rate.compute(scheduler="synchronous")
    assert found.item() == loaded(tmp_path).entropy_production.item()
    assert found != analysis.entropy_production(stack.film.values[0, 0, 0]).rate


def test_the_forecast_and_what_is_refused(monkeypatch):
    # Processor time, unlike wall time, does not jump when other processes take the core.
    monkeypatch.setattr("cidflow.core.clock.time", SimpleNamespace(monotonic=thread_time))

    def sweep(film, model=None):
        return Sweep(model or Manna(size=256), density=[0.9], time=[1], film=film)

    plain, filmed = (forecast(sweep(film)._plan, None)[0] for film in (None, {"frames": 500}))
    assert filmed.disk_bytes > 50 * plain.disk_bytes
    assert filmed.core_seconds > 50 * plain.core_seconds
    assert filmed.memory_bytes > plain.memory_bytes + 2 * 500 * 256**2
    for film, message in [
        ({"frames": 10**4}, "take 2,048 at most"),
        ({"frame": 10}, 'did you mean "frames"'),
        ({"frames": 10, "reverse": [1, 2, 0]}, "must restore"),
        (100, "expected a table"),
    ]:
        with pytest.raises(InputError, match=message):
            sweep(film)
    with pytest.raises(InputError, match="only a model can be filmed"):
        Sweep({"toy": toy_table()}, control="noise", noise=[0.1], time=[1], film={"frames": 5})


@pytest.mark.filterwarnings("ignore:.*still changing with more data")
def test_from_files(command, tmp_path):
    import tifffile

    driven = np.array([[1, 0], [1, 1]], bool)
    film = films.plaquettes(driven, 3000, np.random.default_rng(0))
    tifffile.imwrite(path := tmp_path / "film.tif", 200 * film + 20, photometric="minisblack")
    np.testing.assert_array_equal(cidflow.read_film(path), film)
    status, output, _ = command("measure", path, "--film", "--json", "--map", tmp_path / "map.nc")
    assert status == 0
    assert json.loads(output)["entropy_rate"]["rate"] == analysis.entropy_rate(film).rate
    with xr.open_dataset(tmp_path / "map.nc") as found:
        np.testing.assert_array_equal(found.rate > 0.1, driven)
    output = command("measure", path, "--map", tmp_path / "map.png", "-o", tmp_path / "rates.csv")[
        1
    ]
    assert "Entropy production: 0." in output
    assert (tmp_path / "map.png").stat().st_size > 5000
    assert "would be overwritten" in command("measure", path, "--map", path)[2]
