import json

import pytest

from cidflow.store.format.manifest import Manifest
from tests.helpers import PROJECT


def attributes_of(name):
    return json.loads((PROJECT / "tests/store" / name / "zarr.json").read_text())["attributes"]


@pytest.mark.parametrize("name", ["format-2.zarr", "format-2-additions.zarr"])
def test_the_entries_of_a_released_store_are_written_back_unchanged(name):
    stored = attributes_of(name)
    written = Manifest.from_attributes(stored).to_attributes()
    assert json.dumps(written["layout"]["models"]) == json.dumps(stored["layout"]["models"])
    assert json.dumps(written["sweep"]) == json.dumps(stored["sweep"])


def test_an_unknown_reason_for_discarding_is_carried_along():
    stored = attributes_of("format-2-additions.zarr")
    label, entry = next(item for item in stored["layout"]["models"].items() if "let_go" in item[1])
    blocks = next(iter(entry["let_go"].values()))
    entry["let_go"] = {"one later feature": blocks, "another": blocks}
    written = Manifest.from_attributes(stored).to_attributes()
    assert written["layout"]["models"][label]["let_go"] == entry["let_go"]
