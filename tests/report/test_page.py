import base64
import io
import json
import re
import tomllib
from html import unescape

import numpy as np
import pytest
from PIL import Image
from selenium.webdriver import Keys

import cidflow
from cidflow import Sweep
from cidflow.engine.driver import Driver
from cidflow.engine.preflight import validate_against_store
from cidflow.models import Manna, Potts, RandOrg
from cidflow.report import page
from tests.helpers import drive, wait_for
from tests.report import browser
from tests.user_models import Fragile, Melt

HOSTILE = "</script><img src=x onerror=\"document.title=1\">$$\\frac{a}{b}$$ & 'q'"


@pytest.fixture
def report(command, tmp_path):
    def write(store, *options):
        status, _, errors = command("report", store, "-o", tmp_path / "report.html", *options)
        assert (status, errors) == (0, "")
        return tmp_path / "report.html"

    return write


@pytest.fixture(scope="module")
def session():
    with browser.chromium() as session:
        yield session


def part(path, name):
    found = re.search(rf'<section id="{name}">(.*?)</section>', path.read_text("utf-8"), re.DOTALL)
    return " ".join(unescape(re.sub("<.*?>", " ", found[1])).split())


def data_of(path):
    blocks = re.findall(r'<script type="application/json">(.*?)</script>', path.read_text("utf-8"))
    return list(map(json.loads, blocks))


def pixels(source):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2]))))[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 375])
def test_a_click_shows_the_snapshot_and_the_slider_moves_through_time(
    session, report, reference, width
):
    _, manna = browser.show(session, report(reference), width)
    results = (
        cidflow.open_results(reference).sel(model="manna", density=[0.6, 0.8, 0.9]).mean("seed")
    )
    stack = cidflow.open_snapshots(reference, "manna").grid.sel(seed=0)
    image, caption, slider = (
        manna.find_element("tag name", t) for t in ("img", "figcaption", "input")
    )

    def check(density, time):
        wait_for(lambda: caption.text == f"density {density}, time {time}, seed 0", 5)
        empty = (pixels(image.get_attribute("src")) == 255).all(axis=-1)
        np.testing.assert_array_equal(empty, stack.sel(density=density, time=time) == 0)
        assert image.get_property("naturalWidth") == 24
        assert browser.plotted(session, manna)["y"] == pytest.approx(
            results.cid.sel(time=time).values, 1e-4
        )

    for index, density in (2, 0.9), (0, 0.6):
        browser.click(session, *browser.plotted(session, manna)["pixels"][index])
        check(density, 100)
    slider.send_keys(Keys.LEFT, Keys.LEFT)
    check(0.6, 1)
    manna.find_element("css selector", ".variable").send_keys(Keys.DOWN)
    shown = browser.plotted(session, manna)
    assert (shown["title"], shown["y"]) == (
        "active fraction",
        pytest.approx(results.activity.sel(time=1).values, 1e-4),
    )
    assert session.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.errors(session) == []


class Rude(Fragile):
    observables = {"spread": HOSTILE}

    def cycle(self, state, rng):
        if state["fuse"] == 4:
            raise ValueError(HOSTILE)
        super().cycle(state, rng)


@pytest.mark.slow
def test_labels_and_tracebacks_stay_text(session, report, tmp_path):
    control = {"name": "density", "description": HOSTILE, "unit": "<b>"}
    sweep = Sweep(Rude(trigger=HOSTILE), control=control, density=[0.4, 0.5], time=[0, 9])
    drive(sweep, store := tmp_path / "<i>'s.zarr")
    (section,) = browser.show(session, report(store, "--variable", "spread"))
    assert session.title == "<i>'s.zarr: cidflow report"
    assert browser.plotted(session, section)["title"] == HOSTILE
    failure = session.find_element("css selector", "#progress pre").get_property("textContent")
    assert failure.endswith(f"ValueError: {HOSTILE}")
    assert "1 failed" in session.find_element("css selector", ".notice").text
    assert (len(session.find_elements("tag name", "img")), browser.errors(session)) == (1, [])


def test_the_conclusions_the_phase_diagram_and_the_methods(report, command, tmp_path):
    times = {"stop": 100, "per_decade": 8}
    sweep = Sweep(
        Melt(),
        critical=[0.33, 0.53, 0.73],
        drive=np.linspace(0.1, 0.9, 17),
        time=times,
        until="settled",
        keep="last",
        measurements={"mine": {"scan": "raster"}},
    )
    drive(sweep, tmp_path / "out")
    path = report(tmp_path / "out")
    for line in command("analyze", tmp_path / "out")[1].splitlines()[:3]:
        assert line.replace(":", " :", 1) in part(path, "summary")
    assert "Phase diagram over critical" in path.read_text("utf-8")
    methods, stopped = part(path, "methods"), cidflow.open_results(tmp_path / "out").stopped
    assert "critical = 0.33 or 0.53 or 0.73" in methods
    assert "17 values of the drive from 0.1 to 0.9, with 1 seed each" in methods
    assert f"{int(stopped.count())} were stopped early" in methods
    assert "Phys. Rev. X 9, 011031" in methods
    assert "Manna" not in methods
    tables = tomllib.loads(
        unescape(re.search(r"sweep</h3><pre>(.*?)</pre>", path.read_text("utf-8"), re.S)[1])
    )
    for key in "models", "until", "measurements":
        assert Sweep(**tables).to_dict()[key] == sweep.to_dict()[key]
    assert "measured mine, with estimator = lz77, scan = raster" in methods
    assert "stopped early" not in part(report(tmp_path / "out", "--until", 2), "methods")


def test_it_claims_only_what_was_done(report, tmp_path):
    drive(Sweep(Melt(), drive=[0.2], time=[0]), tmp_path / "one")
    assert "Transitions" not in part(report(tmp_path / "one"), "methods")
    sweep = Sweep({"a": Melt(), "b": Melt(critical=0.6)}, drive=np.linspace(0.1, 0.9, 12), time=[0])
    drive(sweep, store := tmp_path / "two", precision=0.05)
    summary, methods = (part(report(store, "--model", "a"), n) for n in ("summary", "methods"))
    assert ("a: the precision" in summary, "b: the precision" in summary) == (True, False)
    assert ("added in rounds" in methods, "drift" in methods) == (True, False)
    assert "precision" not in part(report(store, "--variable", "cid_raw"), "summary")


def test_values_in_doubt_are_counted(report, command, tmp_path):
    sweep = Sweep(Manna(size=16), density=[0.5, 0.8, 0.9], time=[0], film={"frames": 60})
    drive(sweep, store := tmp_path / "out")
    doubted = int((cidflow.open_results(store).entropy_production_reliable == 0).sum())
    words = f"in {doubted} of 3 runs, entropy_production is in doubt"
    assert words in command("analyze", store, "--variable", "entropy_production")[1]
    assert words in part(report(store, "--variable", "entropy_production"), "summary")


def test_a_running_sweep_a_pack_and_an_export(report, command, small, reference, tmp_path):
    driver = Driver(validate_against_store(small, tmp_path / "out", trial=False), tmp_path / "out")
    assert "Nothing has been computed yet" in part(report(tmp_path / "out"), "methods")
    for _ in range(4):
        task = driver.schedule.next_task()
        driver.schedule.on_result(task, task.function(task.spec))
    driver.save(driver.schedule.progress())
    path = report(tmp_path / "out")
    driver.close()
    assert "The sweep is running" in part(path, "progress")
    assert "no value of cid yet: clg" in part(path, "left-out")
    assert "lattice gas" not in part(path, "methods").partition("Works to cite")[0].lower()

    expected = [data["pictures"] for data in data_of(report(reference))]
    command("pack", reference, "-o", tmp_path / "out.zip")
    assert [data["pictures"] for data in data_of(report(tmp_path / "out.zip"))] == expected
    command("export", reference, "-o", tmp_path / "out.nc")
    assert "an export has none" in part(report(tmp_path / "out.nc", "--model", "clg"), "left-out")


def test_it_says_what_it_left_out(report, reference, monkeypatch):
    monkeypatch.setattr(page, "_PICTURE_BYTES", 1000)
    monkeypatch.setattr(page, "_MAX_MODELS", 1)
    (data,) = data_of(path := report(reference))
    assert 0 < sum(len(picture["image"]) for picture in data["pictures"]) <= 1000
    assert f"clg: {len(data['pictures'])} of 8 points have a picture" in part(path, "left-out")
    assert "1 model beyond the first 1, from manna on" in part(path, "left-out")


def test_pictures_of_disks_and_of_states(report, tmp_path):
    drive(Sweep(RandOrg(size=12), density=[0.1], time=[50]), tmp_path / "disks")
    ((picture,),) = (data["pictures"] for data in data_of(report(tmp_path / "disks")))
    assert np.mean(pixels(picture["image"])[..., 0] < 128) == pytest.approx(0.1, abs=0.015)
    drive(Sweep(Potts(size=300, q=5), temperature=[9], time=[1]), tmp_path / "potts")
    ((picture,),) = (data["pictures"] for data in data_of(report(tmp_path / "potts")))
    assert (len(picture["key"]), picture["note"]) == (5, "each pixel the mean of 2 × 2 sites")


def test_it_overwrites_only_a_report(command, reference, tmp_path):
    (mine := tmp_path / "index.html").write_text("mine")
    assert "would be overwritten" in command("report", reference, "-o", mine)[2]
    assert "must end in .html" in command("report", reference, "-o", tmp_path / "a.pdf")[2]
