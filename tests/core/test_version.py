import shutil
import subprocess
import sys

import pytest

from cidflow.core.version import __version__, code_identifier
from tests.helpers import PROJECT


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PROJECT / "cidflow", tmp_path / "cidflow", ignore=ignored)


def identifier_of(package, after_import="pass"):
    script = f"import cidflow; {after_import}; print(cidflow.core.version.code_identifier())"
    command = [sys.executable, "-S", "-c", script]
    return subprocess.check_output(command, cwd=package.parent, text=True).strip()


def test_location_caches_backups_and_line_endings_do_not_change_the_identifier(package):
    for name in "core/axes.py~", "core/.#axes.py", ".ipynb_checkpoints/a.py", "__pycache__/a.py":
        (package / name).parent.mkdir(exist_ok=True)
        (package / name).write_text("litter")
    source = package / "core/axes.py"
    source.write_bytes(source.read_bytes().replace(b"\n", b"\r\n"))
    assert identifier_of(package) == code_identifier()
    assert code_identifier().startswith(f"{__version__}+")


def test_every_type_of_file_in_the_package_changes_the_identifier(package):
    visible = (path for path in package.rglob("[!.]*[!~]") if path.is_file())
    examples = {path.suffix: path for path in sorted(visible)}
    assert examples.keys() >= {".py", ".csv", ".toml"}
    identifiers = {identifier_of(package)}
    for path in examples.values():
        path.write_bytes(path.read_bytes() + b"\n")
        identifiers.add(identifier_of(package))
    assert len(identifiers) == 1 + len(examples)


def test_an_edit_after_the_import_does_not_change_the_identifier(package):
    before = identifier_of(package)
    edit = "print('# edited', file=open('cidflow/models/manna.py', 'a'), flush=True)"
    assert identifier_of(package, edit) == before
    assert identifier_of(package) != before
