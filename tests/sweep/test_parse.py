"""How the tables of programs and of files expand into parts. Nothing is run or read."""

import pytest

from cidflow import InputError, Sweep


def test_a_command_has_a_part_for_each_parameter_and_warns_of_unused_ones():
    table = {
        "kind": "command",
        "command": ["echo", "{size}"],
        "output": "out.txt",
        "parameters": {"rate": [0.5, 2.0]},
    }
    sweep = Sweep({"sim": table}, control="noise", noise=[1], time=[0], size=8)
    with pytest.warns(UserWarning, match=r"has no \{rate\}"):
        parts = sweep._refresh().parts
    assert {part.label: part.source.parameters for part in parts} == {
        "sim-rate-0.5": {"size": 8, "rate": 0.5},
        "sim-rate-2": {"size": 8, "rate": 2},
    }
    assert Sweep(**sweep.to_dict()) == sweep


def files_sweep(folder, pattern, names, **keys):
    for name in names:
        (folder / name).write_text("0 1\n1 0\n")
    return Sweep({"data": {"kind": "files", "pattern": pattern, "folder": folder, **keys}})


def test_file_names_give_the_axes_and_the_table_selects_among_them(tmp_path):
    pattern = "L{size}_d{density}_s{seed}.txt"
    names = ["L8_d0.1_s0.txt", "L8_d0.2_s3.txt", "L16_d0.2_s0.txt"]

    def axes(**keys):
        parts = files_sweep(tmp_path, pattern, names, **keys)._plan.parts
        return {part.label: (part.axes.controls, part.axes.seeds) for part in parts}

    assert axes() == {"data-size-8": ((0.1, 0.2), (0, 3)), "data-size-16": ((0.2,), (0,))}
    assert axes(parameters={"size": 8}, density=[0.2]) == {"data": ((0.2,), (3,))}
    with pytest.raises(InputError, match="no file that matches the pattern has the given density"):
        axes(density=[0.9])


@pytest.mark.parametrize(
    ("pattern", "keys", "message"),
    [
        ("*_d{density}_t{time}.txt", {}, r"both claim density 0\.1, seed 0, time 5$"),
        ("*_d{density}_*.txt", {}, r"both claim density 0\.1, seed 0$"),
        ("{name}_d*.txt", {"density": [0.1, 0.2]}, r"put \{density\} in the pattern"),
    ],
)
def test_ambiguous_files_are_refused(tmp_path, pattern, keys, message):
    with pytest.raises(InputError, match=message):
        files_sweep(tmp_path, pattern, ["a_d0.1_t5.txt", "b_d0.1_t5.txt"], **keys)
