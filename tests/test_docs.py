"""The examples in the README and the docs run as they stand, and their links lead somewhere."""

import re
import shutil

import pytest
import yaml

import cidflow
from cidflow.models import Manna, RandOrg
from tests.helpers import PROJECT, code_blocks, drive

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
RUN = [
    str(page.relative_to(PROJECT))
    for page in PAGES
    # The service's tests run the examples of the cluster page.
    if "```python" in page.read_text("utf-8") and page.stem != "cluster"
]


@pytest.mark.parametrize("page", RUN)
@pytest.mark.slow
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "sweeps" not in page:
        models = [Manna(size=16), RandOrg(size=8)]
        drive(cidflow.Sweep(models, density=[0.6, 0.7], time=[0, 5], seed=2), tmp_path / "out.zarr")
    shutil.copy(PROJECT / "tests/readers/data/flat-x.dump", "run.dump.gz")
    blocks, names = code_blocks(page, "python"), {"cidflow": cidflow, "__name__": "__main__"}
    assert blocks
    for block in blocks:
        exec(block, names)


def test_the_sweep_file_example(tmp_path):
    (tmp_path / "sweep.toml").write_text(code_blocks("docs/sweeps.md", "toml")[0], "utf-8")
    assert list(cidflow.Sweep.load(tmp_path / "sweep.toml").models) == [
        "manna-size-64",
        "manna-size-128",
        "ring",
    ]


@pytest.mark.parametrize(
    ("page", "block", "labels"),
    [
        ("sweeps", 1, ["abp"]),
        ("own-program", 0, ["mine-rho-0.7", "mine-rho-0.8"]),
        ("own-data", 0, ["lab"]),
        *((page, 0, ["manna"]) for page in ("first-sweep", "spending", "order-in-time", "upkeep")),
    ],
)
def test_the_other_sweep_files(tmp_path, page, block, labels):
    (tmp_path / "runs/eta0.2").mkdir(parents=True)
    for name in ("in.mine", "runs/eta0.2/seed1.dump"):
        (tmp_path / name).touch()
    (tmp_path / "sweep.toml").write_text(code_blocks(f"docs/{page}.md", "toml")[block], "utf-8")
    assert list(cidflow.Sweep.load(tmp_path / "sweep.toml").models) == labels


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_citation_is_of_this_version():
    assert (
        yaml.safe_load((PROJECT / "CITATION.cff").read_text("utf-8"))["version"]
        == cidflow.__version__
    )
