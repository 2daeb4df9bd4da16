"""The options of ``cidflow plot`` and ``cidflow analyze`` that choose what is shown."""

import pytest


def test_commands_choose_models_and_times(command, melts, tmp_path):
    late, early = (
        command("analyze", melts, "--model", "*0.3", *more)[1] for more in ((), ("--until", 4))
    )
    places = [float(text.split(" ± ")[0].split()[-1]) for text in (late, early)]
    assert places == pytest.approx([0.31, 0.5], abs=0.05)
    assert late.count("melt-") == 1
    assert 'unknown model "mlet"' in command("analyze", melts, "--model", "mlet")[2]
    assert "leaves no time" in command("analyze", melts, "--since", 500)[2]
    options = "--model", "*0.3", "--times", "4,100", "--since", 30, "--band", "se"
    assert command("plot", melts, "-o", tmp_path / "a.svg", *options)[0] == 0
    text = (tmp_path / "a.svg").read_text("utf-8")
    assert ["<!-- 4 -->" in text, "<!-- 30 -->" in text, "± 1 SE" in text] == [True, False, True]
