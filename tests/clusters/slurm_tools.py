import shutil
import subprocess

from tests.helpers import PROJECT

DEPLOY = PROJECT / "deploy"
_SQUEUE, SCANCEL = map(shutil.which, ("squeue", "scancel"))  # Tests put stand-ins on the path.


def call(*command):
    return subprocess.check_output(list(map(str, command)), text=True).split()


def queue(*options):
    return call(_SQUEUE, "--all", "--noheader", "-o%i", *options)


def cluster_file(folder, text=""):
    (folder / "cluster.toml").write_text('interface = "lo"\n' + text)
    return folder / "cluster.toml"
