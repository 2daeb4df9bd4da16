"""Every notebook runs, at a small size, and is committed with its figures."""

import json

import nbclient
import nbformat
import pytest

from cidflow import Sweep
from cidflow.sweep.presets import preset_names, preset_text
from tests.helpers import PROJECT, drive, melting_file

pytestmark = pytest.mark.slow

NOTEBOOKS = sorted((PROJECT / "notebooks").glob("*.ipynb"))
SMALL = {"manna": 24, "randorg": 10, "hard-disks": 10, "abp": 6}
SMALLER = {
    "vicsek": ("size = 32", "size = 6"),
    "abp-phases": ("size = 56", "size = 6"),
    "abp-films": (
        "size = 64\nfilm = { frames = 4000, interval = 4, bins = 64 }",
        "size = 6\nfilm = { frames = 400, interval = 4, bins = 6 }",
    ),
}


def shrunk(preset):
    """The preset's models and axes, in tiny systems with two seeds."""
    sweep = Sweep.load(preset).to_dict()
    lines, tables = [f"estimators = {json.dumps(sweep['estimators'])}"], sweep["models"]
    for label, table in tables.items():
        if "bins" in table:
            table["bins"] = 64
        table["seed"] = table["seed"][:2]
        if "-size-" not in label:
            table["size"] = SMALL.get("manna" if "manna" in preset else table["kind"], 400)
        elif table["size"] > (
            64 if table["kind"] == "ising" else 2**16 if "bern" in preset else 1024
        ):
            continue
        lines += [f'[models."{label}"]', *(f"{k} = {json.dumps(v)}" for k, v in table.items())]
    return "\n".join(lines)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A file with a preset's name is read in its place. Running the sweeps here saves time."""
    folder = tmp_path_factory.mktemp("notebooks")
    for preset in (name for name in preset_names() if name.startswith("quick-")):
        (folder / preset).write_text(shrunk(preset))
        drive(
            Sweep.load(folder / preset), folder / "stores" / f"{preset.removeprefix('quick-')}.zarr"
        )
    for preset, (old, new) in SMALLER.items():
        assert old in preset_text(preset)
        (folder / preset).write_text(preset_text(preset).replace(old, new))
    sweep = melting_file(folder)
    sweep.write_text(sweep.read_text().replace("800, 1000]", "4000]"))
    return folder


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_a_warning(path, folder):
    notebook = nbformat.read(path, as_version=4)
    committed = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert path.stat().st_size < 10**6
    assert any({"image/png", "text/html"} & set(output.get("data", ())) for output in committed)
    nbclient.execute(notebook, cwd=folder, timeout=200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
