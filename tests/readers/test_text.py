"""What stands between rows, what columns mean, and how numbers are written."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from skimage import measure

import cidflow
from cidflow import InputError
from cidflow.readers.series import Series
from cidflow.readers.text import rows

RNG = np.random.default_rng(0)
SPINS = RNG.choice([-1, 1], (3, 12, 10))
POINTS = RNG.uniform(0, 8, (3, 30, 3)).round(3)
TRACKS = pd.DataFrame(POINTS.reshape(-1, 3), columns=list("xyz")).assign(
    frame=np.repeat([0, 1, 2], 30)
)


def lines(table, form="{}", gap=" "):
    return "".join(gap.join(map(form.format, row)) + "\n" for row in table)


def positions(path, **options):
    return [item.frame.positions for item in Series(path, options)]


@pytest.mark.parametrize("gap", ["\n", "\n\n", "# sweep {}\n", "t = {}\n"])
@pytest.mark.filterwarnings("ignore:.*(below a title|lines of text)")
def test_blocks_of_a_matrix(grids, text, gap):
    path = text("".join(gap.format(n) + lines(frame) for n, frame in enumerate(SPINS)))
    with pytest.warns(UserWarning, match="3 blocks of rows are taken as frames"):
        assert_array_equal(grids(path), SPINS)
    assert_array_equal(grids(path, dimensions=2), SPINS)
    assert_array_equal(grids(path, dimensions=3), [SPINS])
    path.write_text("\n".join(path.read_text().splitlines()[:-3]) + "\n")
    with pytest.warns(UserWarning, match="frame 2 is truncated"):
        assert_array_equal(grids(path, dimensions=2), SPINS[:2])


def test_a_line_a_frame(grids, text):
    flat = SPINS.reshape(3, -1)
    with pytest.warns(UserWarning, match="give --dimensions 1"):
        grids(text(lines(flat)))
    assert_array_equal(grids(text(lines(flat)), dimensions=1), flat)
    with pytest.warns(UserWarning, match="first column"):
        assert_array_equal(grids(text(lines(np.c_[[0, 50, 100], flat])), dimensions=1), flat)
    for size in "120\n", "12 10\n":
        content = size + lines(SPINS[0] if " " in size else flat[:1].T)
        with pytest.warns(UserWarning, match=r"left out|below a title"):
            assert_array_equal(grids(text(content))[0].ravel(), flat[0])


@pytest.mark.filterwarnings("ignore:.*(below a title|counts the rows)")
@pytest.mark.parametrize(
    "content",
    [
        lines(SPINS[0], "{:2}", ""),
        lines(SPINS[0], "{:4.1f}", ""),
        lines(SPINS[0], "{:.3E}").replace("E", "D"),
        lines(SPINS[0]).replace(" 1 1 1 ", " 3*1 "),
        lines([["V" + str(n) for n in range(10)]], '"{}"')
        + "".join(f'"{n + 1}" {lines([row], "{:.0e}")}' for n, row in enumerate(SPINS[0])),
        "     "
        + lines([range(1, 11)], "[,{}]")
        + "".join(f"[{n + 1},] {lines([r])}" for n, r in enumerate(SPINS[0])),
    ],
)
def test_matrices_of_fortran_and_r(grids, text, content):
    assert_array_equal(grids(text(content)), SPINS[:1])


def test_rows_that_start_with_a_hash(grids, text):
    assert grids(text("#a.\n.#b\n#a#\n"), format="matrix")[0].shape == (3, 3)
    with pytest.raises(InputError, match='line 2: expected a finite number, got "#N/A"'):
        grids(text(lines(SPINS[0], gap=",").replace("\n", "\n#N/A" + ",1" * 9 + "\n", 1)))
    coloured = TRACKS.assign(colour=["#ff0000", "navy", "#000000"] * 30)[["colour", *TRACKS]]
    assert_array_equal(positions(text(coloured.to_csv(index=False))), POINTS)
    with pytest.warns(UserWarning, match="taken as comments"):
        found = positions(text(TRACKS.to_csv(index=False).replace("\n", "\n#", 1)))
    assert_array_equal(found[0], POINTS[0, 1:])
    with pytest.raises(InputError, match='line 2: expected a finite number, got "#REF!"'):
        positions(text("x,y\n#REF!,1\n2,3\n"))


def test_blocks_of_a_table(text):
    frames = [POINTS[0], POINTS[1, :20], POINTS[2]]
    for gap in "# step {}\n", "x y z\n":
        content = "x y z\n" * (gap[0] == "#") + "".join(
            gap.format(n) + lines(f) for n, f in enumerate(frames)
        )
        assert list(map(len, positions(text(content)))) == [30, 20, 30]
    path = text("x y z\n" + "\n".join(map(lines, frames)))
    with pytest.warns(UserWarning, match="--frame-column blocks"):
        assert len(positions(path)) == 1
    assert list(map(len, positions(path, frame_column="blocks"))) == [30, 20, 30]
    path = text("x y z\n" + "\n".join(map(lines, POINTS)))
    with pytest.warns(UserWarning, match="--frame-column none"):
        assert_array_equal(positions(path), POINTS)
    assert len(positions(path, frame_column="none")) == 1


def test_what_merges_frames_is_said(text):
    for name, column in ("lap", TRACKS.frame), ("Label", TRACKS.frame.map("a.tif:{}".format)):
        path = text(TRACKS.drop(columns="frame").assign(**{name: column}).to_csv())
        with pytest.warns(UserWarning, match=f'if "{name}" counts frames'):
            positions(path)
        assert_array_equal(positions(path, frame_column=name), POINTS)
    with pytest.warns(UserWarning, match="several runs"):
        positions(text(pd.concat([TRACKS, TRACKS]).to_csv()))
    with pytest.warns(UserWarning, match="one particle each"):
        positions(text(TRACKS.assign(frame=range(90)).to_csv()))
    assert (
        len(positions(text(TRACKS.assign(frame=RNG.random(90)).to_csv().replace("frame", "T"))))
        == 1
    )


@pytest.mark.parametrize(
    "header",
    [
        "Location_Center_X,Location_Center_Y,Location_Center_Z,ImageNumber",
        "AreaShape_Center_X,AreaShape_Center_Y,AreaShape_Center_Z,ImageNumber",
        "axis-3,axis-2,axis-1,axis-0",
        "centroid-2,centroid-1,centroid-0,mcs",
    ],
)
def test_other_programs_headers(text, header):
    assert_array_equal(positions(text(TRACKS.to_csv().replace("x,y,z,frame", header))), POINTS)


def test_scikit_images_own_table(grids, text):
    picture = np.zeros((6, 10), int)
    picture[[0, 5, 2, 3], [0, 9, 7, 1]] = [1, 2, 3, 4]
    table = pd.DataFrame(measure.regionprops_table(picture, properties=["label", "centroid"]))
    assert_array_equal(grids(text(table.to_csv()), box=(10, 6), bin_size=1), [picture > 0])


def test_columns_by_name_or_number_as_the_messages_advise(text):
    named = text(TRACKS.to_csv(index=False).replace("x,y,z,frame", "ra,rb,rc,frame"))
    with pytest.raises(InputError, match="--columns"):
        positions(named)
    assert_array_equal(positions(named, columns="rb,ra"), POINTS[..., 1::-1])
    bare = text(TRACKS.to_csv(header=False, sep=" "))
    assert_array_equal(positions(bare, columns=[2, 3, 4], frame_column=5), POINTS)
    xyz = text("30\n\n" + lines([n + 1, 2, *point] for n, point in enumerate(POINTS[0])), "a.xyz")
    with pytest.warns(UserWarning, match="--columns 3,4,5"):
        assert_array_equal(positions(xyz), POINTS[:1])
    assert_array_equal(positions(xyz, columns="4,5"), POINTS[:1, :, 1:])


def test_tables_of_fortran_and_r(text):
    r = '"x" "y" "z" "frame"\n' + lines([f'"{n + 1}"', *row] for n, row in enumerate(TRACKS.values))
    fortran = "x y z frame\n" + lines(TRACKS.values * [1, -1, -1, 1], "{:11.4E}", "").replace(
        "E", "D"
    )
    assert_array_equal(positions(text(r)), POINTS)
    assert_array_equal(positions(text(fortran)), POINTS * [1, -1, -1])
    assert positions(text("x y\n0.25-100 1\n1 2\n"))[0][0, 0] == 0.25e-100


@pytest.mark.parametrize(
    ("comment", "edges"),
    [
        ("step:7 columns:name,pos cell:8.0,6.0,4.0", np.diag([8, 6, 4])),
        ("step:7 columns:name,pos cell:8.0,6.0", np.diag([8, 6])),
        ("ioformat=2 timeStepIndex=7 boxLengths=8,6,4 columns=type,x,y,z", np.diag([8, 6, 4])),
        (
            "timeStepIndex=7 sim_box=LeesEdwardsSimulationBox,8,6,4,2,0.1",
            [[8, 0, 0], [2, 6, 0], [0, 0, 4]],
        ),
        (
            'Lattice=[[8,0,0],[2,6,0],[0,0,4]] Origin="-5 -3 -2" Time=7',
            [[8, 0, 0], [2, 6, 0], [0, 0, 4]],
        ),
    ],
)
def test_boxes_in_xyz_comments(text, comment, edges):
    points = POINTS[0, :, : len(edges)]
    (item,) = Series(text(f"30\n{comment}\n" + lines(["A", *p] for p in points)), {})
    assert_array_equal(item.frame.positions, points)
    assert_array_equal(item.frame.box.edges, edges)
    assert_array_equal(item.frame.box.origin, -np.sum(edges, axis=0) / 2)
    assert item.frame.time == 7


def site_rows(frame, start=0):
    return [[i + start, j + start, frame[i, j]] for i, j in np.ndindex(frame.shape)]


def test_site_lists(grids, text):
    assert_array_equal(grids(text(lines(site_rows(SPINS[0], 1)))), SPINS[:1])
    assert_array_equal(grids(text("\n".join(lines(site_rows(f)) for f in SPINS))), SPINS)
    timed = [[t, *row] for t, frame in enumerate(SPINS) for row in site_rows(frame)]
    assert_array_equal(grids(text(lines(timed)), dimensions=2), SPINS)
    assert_array_equal(grids(text(lines(timed)), dimensions=3), [SPINS])
    table = pd.DataFrame(timed, columns=["t", "y", "x", "spin"])
    shuffled = table.assign(x=table.x * 0.3 - 1, energy=0.5).sample(frac=1, random_state=0)
    assert_array_equal(grids(text(shuffled.to_csv())), SPINS)
    words = table.replace({"spin": {1: "up", -1: "down"}}).rename(columns={"y": "i", "x": "j"})
    assert_array_equal(np.array(grids(text(words.to_csv(index=False)))) == "up", SPINS > 0)


def test_a_site_list_with_gaps_or_several_states(grids, text):
    table = pd.DataFrame(site_rows(SPINS[0]), columns=["y", "x", "spin"])
    path = text(table.drop(index=17).to_csv(index=False))
    with pytest.warns(UserWarning, match="give --format sites --columns x,y,spin"):
        grids(path)
    with pytest.warns(UserWarning, match="not listed"):
        (grid,) = grids(path, format="sites", columns="x,y,spin")
    assert np.flatnonzero(grid != SPINS[0]).tolist() == [17]
    with pytest.warns(UserWarning, match='"b" is left out'):
        grids(text(table.rename(columns={"spin": "a"}).assign(b=1).to_csv(index=False)))


@pytest.mark.parametrize("style", [{}, {"sep": " "}, {"sep": ";", "decimal": ","}, {"quoting": 1}])
def test_the_bulk_parser_misses_nothing_that_the_careful_one_sees(text, monkeypatch, style):
    monkeypatch.setattr(rows, "_BLOCK", 3000)
    table = pd.concat([TRACKS.assign(frame=TRACKS.frame + 3 * n) for n in range(10)])
    table = table.assign(name="p", type=["A", "B"] * 450)[["name", "x", "y", "z", "frame", "type"]]
    clean = table.to_csv(index=False, **style).splitlines(keepends=True)
    gap, expected = style.get("sep", ","), np.tile(POINTS, (10, 1, 1))

    def with_line(line):
        return text("".join([*clean[:700], line, *clean[700:]]))

    for line in "", "\n", "# a note\n", clean[0], gap * 5 + "\n":
        items = list(Series(with_line(line), {"species": True}))
        assert_array_equal([item.frame.positions for item in items], expected)
        assert items[-1].frame.species.tolist() == ["A", "B"] * 15
    with pytest.warns(UserWarning, match="line 701 is a summary"):
        assert_array_equal(positions(with_line(clean[700].replace("p", "Mean"))), expected)
    for cells in "p 1 nan 1 23 A", "p 1 1 1 1 23 A", "p 1 1", "p 1 inf 1 23 A", "p 1 1x 1 23 A":
        with pytest.raises(InputError, match="line 701"):
            positions(with_line(cells.replace(" ", gap) + "\n"))


def dump(step):
    head = f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n30\nITEM: BOX BOUNDS\n" + "0 8\n" * 3
    return head + "ITEM: ATOMS x y z\n" + lines(POINTS[0])


@pytest.mark.parametrize(
    "names",
    [
        ["run1.0", "run1.500", "run1.1000"],
        ["run1.256", "run1.512", "run1.1024"],
        ["t1.125", "t1.25", "t1.5"],
        ["t50000", "t1e+05", "t2e+05"],
    ],
)
def test_the_order_of_files(text, tmp_path, names):
    for step, name in enumerate(names):
        text(dump(step), f"{name}.dump")
    assert cidflow.measure_files(tmp_path).time.values.tolist() == [0, 1, 2]
    text(dump(2), f"{names[0]}.dump")
    with pytest.warns(UserWarning, match="do not rise|as decimals") as said:
        cidflow.measure_files(tmp_path)
    assert any("do not rise" in str(warning.message) for warning in said)


@pytest.mark.parametrize("names", [["a1.0", "a1.500", "a1.1000"], ["eta0.05", "eta0.15", "eta0.2"]])
def test_the_order_of_files_that_have_no_times(grids, text, tmp_path, names):
    for frame, name in zip(SPINS, names, strict=True):
        text(lines(frame), f"{name}.txt")
    assert_array_equal(grids(tmp_path), SPINS)


def test_the_output_says_how_a_file_was_read(command, text):
    path = text((dump(0) + dump(5)).replace("ATOMS x y z", "ATOMS x y spin"))
    output = command("measure", path)[1]
    assert "Read as lammps: 2 frames in 1 file; x, y (not spin)" in output
    assert "Box: [0, 8] × [0, 8], periodic in x, y, the file's box" in output
    assert json.loads(command("measure", path, "--json")[1])[0]["format"] == "lammps"
    caption = cidflow.plots.preview(path).get_supxlabel()
    assert caption.startswith("Read as lammps; 2 frames; x, y (not spin); [0, 8]")


def test_numbered_species_beyond_the_first_rows(text):
    table = pd.DataFrame(RNG.uniform(0, 8, (500, 2)), columns=["x", "y"]).assign(type=[1, 2] * 250)
    (item,) = Series(text(table.to_csv(index=False)), {"species": True, "bins": 8})
    assert item.frame.species.tolist() == ["1", "2"] * 250


@pytest.mark.filterwarnings("ignore:.*(below a title|counts the rows)")
@pytest.mark.parametrize("side", [32, 300])
@pytest.mark.parametrize("index", [True, False])
def test_labels_whose_numbers_are_in_the_data_too(text, side, index):
    values = RNG.integers(0, 256, (side, side))
    (item,) = Series(text(pd.DataFrame(values).to_csv(index=index)), {})
    assert_array_equal(item.frame.values, values)


BITS = (SPINS + 1) // 2


@pytest.mark.filterwarnings("ignore:.*(below a title|counts the rows)")
@pytest.mark.parametrize(
    "write",
    [
        lambda n, frame: f"t = {n}\n" + lines(frame, gap=""),
        lambda n, frame: "12 10\n" + lines(frame, gap=""),
        lambda n, frame: lines(frame, gap="") + "-" * 10 + "\n",
        lambda n, frame: f"{100 * n}\n" + lines(frame),
        lambda n, frame: f"{frame}\n\n",
        lambda n, frame: "".join(f"{row}\n" for row in frame.tolist()) + "\n",
    ],
)
def test_what_programs_print_around_a_lattice(text, write):
    path = text("".join(write(n, frame) for n, frame in enumerate(BITS)))
    found = [item.frame.values.astype(int) for item in Series(path, {"dimensions": 2})]
    assert_array_equal(found, BITS)


def test_frames_of_one_dimension(grids, text):
    flat = BITS.reshape(6, -1)
    stamped = "".join(f"{10 * n} {''.join(map(str, row))}\n" for n, row in enumerate(flat))
    with pytest.warns(UserWarning, match="first column"):
        found = [item.frame.values.astype(int) for item in Series(text(stamped), {"dimensions": 1})]
    assert_array_equal(found, flat)
    listed = lines([(*site, spin) for site, spin in np.ndenumerate(flat)], gap=",")
    assert_array_equal(grids(text("t,x,spin\n" + listed), dimensions=1), flat)


@pytest.mark.filterwarnings("ignore:.*there is no header")
@pytest.mark.parametrize("heading", ["# t = {}\n", "Time {}\n", "# step {}\n"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_frames_heading_is_no_header(text, heading, ndim):
    content = "".join(heading.format(5 * n) + lines(f[:, :ndim]) for n, f in enumerate(POINTS))
    items = list(Series(text(content), {"bins": 4}))
    assert_array_equal([item.frame.positions for item in items], POINTS[..., :ndim])
    assert [item.frame.time for item in items] == [0, 5, 10]


@pytest.mark.filterwarnings("ignore:.*no header names")
@pytest.mark.parametrize("row", ["{x} {y} {z} 0.5", "Ar {n} {x} {y} {z}"])
def test_other_rows_of_xyz(text, row):
    atoms = (row.format(n=n, x=x, y=y, z=z) for n, (x, y, z) in enumerate(POINTS[0], 1))
    path = text("30\nsquare lattice = 4x5\n" + "\n".join(atoms) + "\n", "a.xyz")
    assert_array_equal(positions(path), POINTS[:1])


@pytest.mark.filterwarnings("ignore:.*for their order")
@pytest.mark.parametrize(
    "names",
    [
        "T2.0 T2.20 T2.269 T2.30",
        "t0.125 t0.25 t0.50",
        "t0.1 t0.15 t0.2 t0.25 t0.30",
        "dt1e-3 dt5e-3 dt1e-2",
        "t5e3 t2e4 t1e5",
        "h-1.0 h-0.5 h0.0 h0.5",
        "run-1 run-2 run-10",
        "run0.500 run0.1000",
        "run1.75 run1.100 run1.125",
    ],
)
def test_names_in_their_order(tmp_path, names):
    for name in names.split():
        np.save(tmp_path / f"{name}.npy", SPINS[0])
    assert [path.stem for path in Series(tmp_path, {}).paths] == names.split()
