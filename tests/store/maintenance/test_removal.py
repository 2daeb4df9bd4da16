import itertools
import os
import shutil

import pytest
import xarray as xr

import cidflow
from cidflow import InputError, Job, Sweep
from cidflow.models import Clg, Ising
from cidflow.store.maintenance.removal import Removal
from cidflow.store.maintenance.verification import verify
from cidflow.store.writer import StoreWriter
from tests.helpers import assert_same_store, cli, contents, drive, files_of, toy_table


@pytest.fixture(scope="module")
def manna_alone(small, tmp_path_factory):
    table = small.to_dict()
    del table["models"]["clg"]
    drive(Sweep(**table), root := tmp_path_factory.mktemp("manna"))
    return root


def test_it_says_what_would_go_and_asks(store):
    before = files_of(store)
    for answer in "", "n\n":
        (store.parent / "answer").write_text(answer)
        with (store.parent / "answer").open() as file:
            result = cli("remove", store, "--model", "clg", stdin=file)
        assert result.returncode == 1
        assert result.stdout.splitlines()[2].split()[:3] == ["clg", "16", "16"]
        assert files_of(store) == before


def test_a_removed_model_leaves_no_trace_and_can_come_back(
    command, monkeypatch, store, small, reference, manna_alone
):
    lazy = cidflow.open_results(store).cid.sel(model="manna")
    monkeypatch.setattr("builtins.input", lambda _: "y")
    assert command("remove", store, "--model", "clg")[0] == 0
    assert_same_store(store, manna_alone)
    xr.testing.assert_identical(lazy, cidflow.open_results(reference).cid.sel(model="manna"))
    assert not list(store.glob("*/clg"))
    assert list(Job(store).status().to_dict()["models"]) == ["manna"]
    assert command("status", store, "--verify")[0] == 0
    assert not xr.open_zarr(store, group="results", consolidated=False).done[0].any()
    assert "nothing to delete" in command("remove", store, "--model", "clg")[1]
    drive(small, store)
    assert_same_store(store, reference)


def test_its_observables_and_parameters_go_with_it(command, tmp_path):
    def run(store, **models):
        drive(Sweep(models, temperature=[2], time=[0, 1]), tmp_path / store)

    run("one", potts={"size": 8})
    run("two", potts={"size": 8}, ising=Ising(size=8))
    assert command("remove", tmp_path / "two", "--model", "ising", "--yes")[0] == 0
    assert_same_store(tmp_path / "two", tmp_path / "one")
    assert command("remove", tmp_path / "two", "--model", "potts", "--yes")[0] == 0
    with pytest.raises(InputError, match="holds no sweep"):
        cidflow.open_results(tmp_path / "two")


def test_thinning(command, store, small, reference):
    assert command("remove", store, "--keep", "last", "--yes")[0] == 0
    assert len(list(store.glob("snapshots/*/grid/c.*"))) == 10
    xr.testing.assert_identical(cidflow.open_results(store), cidflow.open_results(reference))
    assert drive(small, store) == drive(Sweep(**small.to_dict(), keep="all"), store) == []
    with pytest.raises(InputError, match="let go by cidflow remove"):
        cidflow.open_snapshots(store, "clg").load()
    assert command("remove", store, "--model", "clg", "--keep", "none", "--yes")[0] == 0
    assert len(list(store.glob("snapshots/*/grid/c.*"))) == 6
    assert command("status", store, "--verify")[0] == 0


def remove_until_killed(store, keep, steps):
    """In a process that dies, with no clean-up, before its nth change to the disk."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    counter = itertools.count()
    for name in "unlink", "rmdir", "replace":

        def change(*arguments, real=getattr(os, name), **options):  # noqa: B008
            return os._exit(9) if next(counter) == steps else real(*arguments, **options)

        setattr(os, name, change)
    try:
        Removal.plan(store, ["clg"], keep).carry_out()
        os._exit(0)
    finally:
        os._exit(1)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("keep", [None, "last"])
def test_a_kill_at_any_step_leaves_it_before_or_after(
    command, reference, manna_alone, tmp_path, keep
):
    ends = [contents(store)["results"] for store in (reference, manna_alone)]
    for steps in itertools.count(0, 3 if keep else 7):
        store = shutil.copytree(reference, tmp_path / str(steps))
        status = remove_until_killed(store, keep, steps)
        assert status in (0, 9)
        found = cidflow.open_results(store).load(scheduler="synchronous")
        assert any(map(found.identical, ends))
        assert all(item.point is None for item in verify(store)[0])
        thin = ["--keep", keep] if keep else []
        assert command("remove", store, "--model", "clg", *thin, "--yes")[0] == 0
        assert len(list(store.glob("snapshots/clg/grid/c.*"))) == (4 if keep else 0)
        assert verify(store)[0] == []
        if not status:
            break
    assert steps > 12


def test_what_is_refused(command, store, small):
    before = files_of(store)
    for arguments, message in (
        (["--model", "mana"], 'did you mean "manna"'),
        (["--model", "../copy.zarr"], "unknown model"),
        ([], "say what to remove"),
        (["--keep", "all"], "takes"),
    ):
        code, _, errors = command("remove", store, *arguments, "--yes")
        assert (code, message in errors) == (2, True)
    assert files_of(store) == before
    writer = StoreWriter(store, small._plan.request())
    assert "in use" in command("remove", store, "--model", "clg", "--yes")[2]
    writer.close()


def test_it_deletes_no_more_than_was_agreed(store):
    removal = Removal.plan(store, ["clg"], None)
    drive(Sweep(Clg(size=500), density=[0.7], time=[1]), store)
    with pytest.raises(InputError, match="has grown"):
        removal.carry_out()


def test_it_warns_of_what_cannot_be_made_again(command, tmp_path):
    drive(Sweep({"toy": toy_table()}, control="noise", noise=[0.1], time=[0, 1]), tmp_path)
    assert "No sweep can make" in command("remove", tmp_path, "--keep", "last", "--yes")[1]
