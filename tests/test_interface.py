"""Every name and flag here is a promise. Add to the lists with care, and never take away."""

import operator

import typer

import cidflow
from cidflow.cli import _app

NAMES = {
    "": (
        "CidflowError InputError Job Sweep __version__ analysis cid cluster entropy exact "
        "factorize flatten import_files measure_files models open_results open_snapshots plots "
        "quantize read_film remeasure run sequences submit"
    ),
    "analysis": (
        "correlation_length critical_exponents effective_rate entropy_production entropy_rate "
        "export extrapolate hold_last "
        "local_cid number_variance ordering_gap pair_correlation phase_diagram refine relative_cid "
        "relaxation_times scaling structure_factor transitions"
    ),
    "exact": (
        "bernoulli_entropy clg_absorbing_entropy clg_active_entropy clg_activity "
        "ising_energy ising_entropy"
    ),
    "models": (
        "Abp Bernoulli Clg ClgAbsorbing ClgActive CustomModel Deterministic HardDisks "
        "Field Ising Manna Model Potts RandOrg Snapshot State Vicsek streams"
    ),
    "models.streams": "below draw load save uniform uniforms",
    "plots": (
        "cid_curves compare local_map movie overview "
        "phase_diagram preview relaxation_curves scaling "
        "slowing_down snapshot"
    ),
    "sequences": (
        "baum_sweet dragon ehrenfeucht_mycielski fibonacci_word periodic pi_digits "
        "rudin_shapiro thue_morse"
    ),
}
FLAGS = {
    "run": (
        "--store --workers --scheduler --cluster --slice-seconds --refine --dry-run "
        "--replace --accept-change --precision --budget --verbose -v"
    ),
    "presets": (""),
    "remeasure": (
        "--estimator --scan --bins --workers --scheduler --cluster --field --sectors "
        "--levels --limits --given-occupancy --function --name --replace --accept-change "
        "--verbose -v"
    ),
    "status": ("--json --verify"),
    "measure": (
        "--estimator --scan --json --output -o --preview --threshold --levels --as-is "
        "--bins --bin-size --species --box --periodic --no-periodic --format --dimensions "
        "--key --channel --frame-column --workers --scheduler --store --model --density "
        "--temperature --seed --time --control --values --sectors --limits --columns "
        "--film --map --window --reverse --verbose -v"
    ),
    "plot": ("--output -o --variable --over --model --times --since --until --band --at"),
    "analyze": ("--json --variable --since --until --model"),
    "report": ("--output -o --variable --since --until --model"),
    "export": ("--output -o"),
    "serve": ("--workers --cluster --verbose -v"),
    "submit": ("--store --slice-seconds --replace --accept-change --precision --budget"),
    "cancel": (""),
    "pack": ("--output -o --snapshots --no-snapshots"),
    "remove": ("--model --keep --broken-runs --yes"),
}


def test_public_names():
    for module, names in NAMES.items():
        namespace = operator.attrgetter(module)(cidflow) if module else cidflow
        assert set(namespace.__all__) == set(names.split())
        assert all(hasattr(namespace, name) for name in namespace.__all__)


def test_commands_and_flags():
    found = {
        name: {flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-"}
        for name, command in typer.main.get_command(_app).commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}
