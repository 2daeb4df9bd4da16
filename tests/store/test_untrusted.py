"""A store may come from anyone, so no name in it may reach outside, and nothing in it may run."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import xarray as xr
import zarr

import cidflow
from cidflow import InputError, Sweep, analysis
from cidflow.core.filesystem import file_digest
from cidflow.store.status_files import FAILURES
from tests.helpers import drive, files_of, toy_table


def toy(times):
    return Sweep({"toy": toy_table()}, control="noise", noise=[0.1], time=times)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    drive(toy([0, 1]), root := tmp_path_factory.mktemp("original"))
    return root


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


def edit_json(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


@pytest.mark.parametrize("name", ["../../escaped", "a/../../../escaped", "{absolute}", ""])
def test_a_restart_name_cannot_leave_its_folder(store, tmp_path, monkeypatch, name):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temporary"))
    segment = store / "sources/toy/0.1_0/1"
    (segment / "restart/a").mkdir()
    (payload := segment.parent / "escaped").write_text("payload")
    name = name.format(absolute=payload)
    edit_json(
        segment / "record.json",
        lambda record: record["restart"].update({name: file_digest(payload)}),
    )
    drive(toy([0, 1, 2]), store)
    assert not list((tmp_path / "temporary").iterdir())
    assert "record.json is damaged" in FAILURES.read(store)[0].traceback


def test_a_record_cannot_name_another_folder_as_its_own(store):
    edit_json(store / "sources/toy/0.1_0/1/record.json", lambda r: r.update(number="../../.."))
    drive(toy([0, 1, 2]), store)
    assert "record.json is damaged" in FAILURES.read(store)[0].traceback


def test_only_chunks_are_moved_out_of_a_segment(store):
    staged = store / "sources/toy/0.1_0/1/snapshot"
    (staged / "driver").mkdir(parents=True)
    (staged / "driver/planted.json").write_text("{}")
    drive(toy([0, 1, 2]), store)
    assert not (store / "driver/planted.json").exists()


def test_the_record_of_an_extension_can_only_name_metadata(store):
    (store / "driver/extending.json").write_text('["snapshots/toy/grid/c.0.0.0.0.0"]')
    drive(toy([0, 1]), store)
    assert (store / "snapshots/toy/grid/c.0.0.0.0.0").exists()


def model(attributes):
    return attributes["layout"]["models"]["toy"]


@pytest.mark.parametrize(
    "change",
    [
        lambda a: model(a)["form"]["fields"].update({"../../x": model(a)["fields"]["grid"]}),
        lambda a: model(a)["fields"].update({"zarr.json": model(a)["fields"]["grid"]}),
        lambda a: model(a)["fields"]["grid"].update(dtype="object"),
        lambda a: model(a)["fields"]["grid"].update(shape=[-1, 24]),
        lambda a: a["sweep"]["models"]["toy"].update(seed=["0/../../../../x"]),
        lambda a: a["layout"]["variables"].update({"a\0b": {}}),
    ],
)
def test_an_edited_manifest_is_refused(store, change):
    edit_json(store / "zarr.json", lambda group: change(group["attributes"]))
    before = files_of(store.parent)
    for attempt in cidflow.open_results, lambda root: drive(toy([0, 1, 2]), root):
        with pytest.raises(InputError, match=r"manifest in zarr\.json is damaged"):
            attempt(store)
    assert files_of(store.parent) == before


class Touch:
    """Unpickling this creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


PICKLED_ARRAY = {
    "zarr_format": 2,
    "shape": [4, 4],
    "chunks": [4, 4],
    "dtype": "|i1",
    "fill_value": 0,
    "order": "C",
}


@pytest.mark.parametrize(
    "codecs",
    [
        {"compressor": {"id": "pickle"}, "filters": None},
        {"compressor": None, "filters": [{"id": "pickle"}]},
    ],
)
def test_a_zarr_file_is_never_unpickled(tmp_path, codecs):
    (folder := tmp_path / "frames.zarr").mkdir()
    (folder / ".zarray").write_text(json.dumps(PICKLED_ARRAY | codecs))
    (folder / "0.0").write_bytes(pickle.dumps(Touch(tmp_path / "ran")))
    with pytest.raises(InputError, match="pickle"):
        cidflow.measure_files(folder, progress=False)
    assert not (tmp_path / "ran").exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("disguise", ["version 2", "named", "renamed"])
def test_an_export_is_never_unpickled(store, tmp_path, disguise):
    export = tmp_path / "export.zarr"
    analysis.export(cidflow.open_results(store), export)
    zarr.consolidate_metadata(export)

    def plant(group):
        arrays = group["consolidated_metadata"]["metadata"]
        if disguise == "version 2":
            arrays["time"] = PICKLED_ARRAY | {
                "shape": [2],
                "chunks": [2],
                "compressor": {"id": "pickle"},
                "filters": None,
                "attributes": {"_ARRAY_DIMENSIONS": ["time"]},
            }
        else:
            name = "numcodecs.pickle" if disguise == "named" else "numcodecs.zlib"
            arrays["time"]["codecs"][1:] = [{"name": name, "configuration": {"id": "pickle"}}]

    edit_json(export / "zarr.json", plant)
    (export / "time/c").mkdir(exist_ok=True)
    for chunk in "time/0", "time/c/0":
        (export / chunk).write_bytes(pickle.dumps(Touch(tmp_path / "ran")))
    with pytest.raises(InputError):
        xr.Dataset.load(cidflow.open_results(export))
    assert not (tmp_path / "ran").exists()
