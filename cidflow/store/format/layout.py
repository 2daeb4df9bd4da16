"""The place of each array, folder and file within a store.

``docs/store.md`` shows the whole tree. Throughout the package, `root` is a store's own folder.
"""

from pathlib import Path
from typing import TypeVar, cast

from cidflow.models.fields import Field
from cidflow.store.format.chunks import Chunks
from cidflow.store.format.location import StoreLocation

_Location = TypeVar("_Location", bound=StoreLocation)

RESULT_CHUNK = (1, 32, 64, 8)
"""The shape of a chunk of results, over the model, the control, the time and the seed."""


def result_chunks(root: StoreLocation, variable: str) -> Chunks:
    """Return the chunks of one variable of the results."""
    dtype = "bool" if variable == "done" else "float64"
    return Chunks(root / "results" / variable, RESULT_CHUNK, dtype)


def snapshot_chunks(root: StoreLocation, label: str, name: str, field: Field) -> Chunks:
    """Return the chunks of the field `name` of a model's snapshots.

    A chunk never spans two snapshots, so no two tasks write different data to one file.
    """
    return Chunks(root / "snapshots" / label / name, (1, 1, 1, *field.shape), field.dtype)


def snapshot_folder(root: Path, label: str) -> Path:
    """Return the Zarr group of a model's snapshots."""
    return root / "snapshots" / label


def run_name(value: float, seed: int) -> str:
    """Return the name of the folders of the run with this control value and seed."""
    return f"{value!r}_{seed}"


def checkpoint_folder(root: Path, label: str, value: float, seed: int) -> Path:
    """Return the folder of one run's checkpoints."""
    return root / "checkpoints" / label / run_name(value, seed)


def source_folder(root: Path, label: str) -> Path:
    """Return the folder for the state of a program or of input files.

    Unlike checkpoints, its contents cannot be made again.
    """
    return root / "sources" / label


def schema_folder(source: Path) -> Path:
    """Return the folder that holds the schema of a program's output, within its `source_folder`."""
    return source / "form"


def file_index_path(source: Path) -> Path:
    """Return the path of the index of a model's input files, within its `source_folder`."""
    return source / "files.json"


def model_folders(root: Path, label: str) -> list[Path]:
    """Return all the folders of a model. Those that refer to snapshots precede the snapshots."""
    return [root / kind / label for kind in ("checkpoints", "sources", "snapshots")]


def driver_folder(root: _Location) -> _Location:
    """Return the folder of the driver's lease and of the status files."""
    return cast(_Location, root / "driver")
