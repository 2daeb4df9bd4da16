"""Packs and exports, from a folder and from a web server."""

import asyncio
import contextlib
import functools
import http.server
import json
import shutil
import threading
import zipfile

import pytest
import xarray as xr
import zarr
from aiohttp import web

import cidflow
from cidflow import CidflowError, InputError, Sweep, analysis
from cidflow.engine.driver import Driver
from cidflow.store.maintenance.packing import pack
from tests.helpers import PROJECT, assert_one_trajectory, assert_same_store, drive, toy_table


@contextlib.contextmanager
def plain_server(folder, sent):
    """Python's own, which cannot send a part of a file."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            sent.append(self.path)

    handler = functools.partial(Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@contextlib.contextmanager
def ranged_server(folder, sent):
    """It lists no folder, and notes the bytes that it sends."""

    async def note(request, response):
        sent.append(response.content_length or 0 if request.method == "GET" else 0)

    app, loop = web.Application(), asyncio.new_event_loop()
    app.router.add_static("/", folder)
    app.on_response_prepare.append(note)
    runner = web.AppRunner(app, shutdown_timeout=0.1)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.run_until_complete(runner.cleanup())
        loop.close()


@pytest.fixture(scope="module")
def shelf(reference, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shelf")
    pack(shutil.copytree(reference, folder / "out.zarr"), folder / "out.zip")
    for name in "export.nc", "export.zarr":
        analysis.export(cidflow.open_results(reference), folder / name)
    return folder


@pytest.mark.parametrize("server", [None, plain_server, ranged_server])
@pytest.mark.parametrize("name", ["out.zarr", "out.zip", "export.nc", "export.zarr"])
def test_every_reader_takes_every_form(command, shelf, reference, tmp_path, server, name):
    with server(shelf, []) if server else contextlib.nullcontext(shelf) as top:
        place = f"{top}/{name}"
        results = cidflow.open_results(place)
        assert results.cid.chunks is not None
        xr.testing.assert_identical(results.load(), cidflow.open_results(reference).load())
        if name.startswith("out"):
            assert_same_store(place, reference)
            assert command("status", place, "--verify")[0] == 0
        else:
            with pytest.raises(InputError, match="nor an export of snapshots"):
                cidflow.open_snapshots(place, "clg")
        found, expected = (
            json.loads(command("status", s, "--json")[1]) for s in (place, reference)
        )
        assert {**found, "store": ""} == {**expected, "store": ""}
        if server is plain_server:
            assert command("analyze", place)[1] == command("analyze", reference)[1]
            assert command("plot", place, "-o", tmp_path / "figure.png")[0] == 0


def test_a_pack_at_a_url_is_read_lazily_and_on_a_cluster(tmp_path, client):
    drive(Sweep({"bernoulli": {"size": 2**17}}, density=[0.5], seed=60), tmp_path / "out")
    pack(tmp_path / "out", tmp_path / "out.zip")
    with ranged_server(tmp_path, sent := []) as top:
        grid = cidflow.open_snapshots(f"{top}/out.zip", "bernoulli").grid
        one = grid.sel(seed=7).load()
        cid = cidflow.open_results(f"{top}/out.zip").cid.load()
        assert sum(sent) < (tmp_path / "out.zip").stat().st_size / 10
        assert cidflow.cid(one.values.ravel()) == cid.sel(seed=7)
        assert (cidflow.cid(grid[:, :, :4], dims="x").compute(scheduler=client) == cid).all()
    with pytest.raises(CidflowError, match="cannot read"):  # The server has gone.
        grid.sel(seed=8).load()


def test_plain_xarray_opens_a_pack(shelf, reference):
    with zarr.storage.ZipStore(shelf / "out.zip") as file:
        for group in "results", "snapshots/manna":
            plain = (xr.open_zarr(s, group=group, consolidated=False) for s in (file, reference))
            xr.testing.assert_identical(*(data.load() for data in plain))


@pytest.mark.parametrize("flag", ["--snapshots", "--no-snapshots"])
def test_unpacked_it_resumes_and_extends(command, small, tmp_path, flag):
    driver = Driver(small._plan, tmp_path / "half", 1e-9)
    for _ in range(45):
        task = driver.schedule.next_task()
        driver.schedule.on_result(task, task.function(task.spec))
    assert "in use" in command("pack", tmp_path / "half", "-o", tmp_path / "out.zip")[2]
    driver.close()
    assert command("pack", tmp_path / "half", "-o", tmp_path / "out.zip", flag)[0] == 0
    assert command("status", tmp_path / "out.zip")[0] == 1
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        archive.extractall(tmp_path / "unpacked")
    table = small.to_dict()
    table["models"]["clg"]["time"].append(200)
    for store in "unpacked", "fresh":
        drive(Sweep(**table), tmp_path / store)
    assert command("status", tmp_path / "unpacked", "--verify")[0] == 0
    xr.testing.assert_identical(
        *(cidflow.open_results(tmp_path / s) for s in ("unpacked", "fresh"))
    )
    if flag == "--snapshots":
        assert_same_store(tmp_path / "unpacked", tmp_path / "fresh")
    else:
        with pytest.raises(InputError, match="let go by cidflow pack --no-snapshots"):
            cidflow.open_snapshots(tmp_path / "unpacked", "manna").load()


def test_a_programs_runs_go_on_from_a_pack(tmp_path):
    def toy(times):
        return Sweep({"toy": toy_table()}, control="noise", noise=[0.1], time=times)

    drive(toy([0, 1]), tmp_path / "out")
    pack(tmp_path / "out", tmp_path / "out.zip")
    shutil.unpack_archive(tmp_path / "out.zip", tmp_path / "unpacked")
    drive(toy([0, 1, 2]), tmp_path / "unpacked")
    assert_one_trajectory(tmp_path / "unpacked", "toy")


def test_a_pack_leaves_out_what_was_removed(command, store, tmp_path):
    command("remove", store, "--model", "clg", "--yes")
    pack(store, tmp_path / "out.zip")
    assert_same_store(tmp_path / "out.zip", store)
    with zarr.storage.ZipStore(tmp_path / "out.zip") as file:
        assert xr.open_zarr(file, group="results", consolidated=False).done.values.all()


def test_a_store_of_format_1_and_one_zipped_by_hand(tmp_path):
    old = shutil.copytree(PROJECT / "tests/store/format-1.zarr", tmp_path / "old")
    pack(old, tmp_path / "ours.zip")
    assert_same_store(tmp_path / "ours.zip", old)
    assert_same_store(shutil.make_archive(tmp_path / "theirs", "zip", tmp_path, "old"), old)


def test_an_export_carries_the_sweep_and_the_versions(shelf, small, reference, tmp_path):
    selection = cidflow.open_results(shelf / "export.nc").sel(model=["clg"])
    analysis.export(selection, tmp_path / "again.nc")
    with xr.open_dataset(tmp_path / "again.nc") as plain:
        assert Sweep(**json.loads(plain.attrs["sweep"])) == small
        assert json.loads(plain.attrs["versions"])[0]["cidflow"] == cidflow.__version__
    stack = cidflow.open_snapshots(reference, "manna")
    for name in "stack.nc", "stack.zarr":
        analysis.export(stack, tmp_path / name)
        xr.testing.assert_identical(cidflow.open_snapshots(tmp_path / name, "manna"), stack)


def test_what_is_refused(command, shelf, store, small_file, tmp_path):
    (tmp_path / "thesis.zip").write_text("mine")
    (tmp_path / "cut.zip").write_bytes((shelf / "out.zip").read_bytes()[:-200])
    (store / "snapshots/clg/grid/c.0.0.0.0").write_bytes(b"")
    with plain_server(shelf, asked := []) as top:
        for arguments, message in (
            (["run", small_file, "--store", f"{top}/out.zarr"], "can only be read"),
            (["remove", f"{top}/out.zarr", "--model", "clg", "--yes"], "can only be read"),
            (["run", small_file, "--store", shelf / "out.zip"], "unpack it first"),
            (["pack", store, "-o", tmp_path / "thesis.zip"], "is no pack"),
            (["pack", store, "-o", store / "in.zip"], "inside the store"),
            (["pack", store, "-o", tmp_path / "new.zip"], "is empty"),
            (["pack", store, "-o", f"{top}/new.zip"], "URL"),
            (["export", store, "-o", f"{top}/new.nc"], "URL"),
            (["status", tmp_path / "cut.zip"], "cut short"),
            (["status", "nonsense://out.zarr"], "not known"),
        ):
            assert message in command(*arguments)[2]
        assert not asked
        assert "no such store" in command("status", f"{top}/absent.zarr")[2]
    assert {path.name for path in tmp_path.iterdir()} == {"thesis.zip", "cut.zip", "copy.zarr"}


def test_a_pack_that_is_replaced_is_not_read_as_the_old_one(command, store, tmp_path):
    pack(store, tmp_path / "out.zip")
    lazy = cidflow.open_results(tmp_path / "out.zip")
    command("remove", store, "--model", "clg", "--yes")
    pack(store, tmp_path / "out.zip")
    with pytest.raises(CidflowError, match="replaced"):
        lazy.load()
