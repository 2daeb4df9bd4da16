"""A pytest plugin that lets the examples in docstrings write files and draw figures."""

import sys

import pytest


@pytest.fixture(autouse=True)
def _isolate_doctest(request):
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    import matplotlib

    matplotlib.use("agg")
    folder, monkeypatch = map(request.getfixturevalue, ["tmp_path", "monkeypatch"])
    monkeypatch.chdir(folder)
    monkeypatch.setenv("CIDFLOW_HOME", str(folder / "cidflow-home"))
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
