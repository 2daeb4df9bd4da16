"""Which reader a file needs. A new format is a file in this folder and an entry in `READERS`."""

import glob
import zlib
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

from cidflow.core.errors import InputError
from cidflow.core.text import natural_key
from cidflow.core.validation import at
from cidflow.readers import arrays, gsd, images, lammps, matrices, tables, xyz
from cidflow.readers.frames import Frame, Reader, Source
from cidflow.readers.lines import first_lines, open_binary

Files = str | PathLike[str] | Iterable[str | PathLike[str]]

READERS: dict[str, Reader] = {
    "image": images.read_image,
    "tiff": images.read_tiff,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "zarr": arrays.read_zarr,
    "matrix": matrices.read_matrix,
    "sequence": matrices.read_sequence,
    "table": tables.read_table,
    "lammps": lammps.read_dump,
    "gsd": gsd.read_gsd,
    "xyz": xyz.read_xyz,
}

_SIGNATURES = {
    "image": (b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04",),
    "gsd": (b"\xdf\x65\xdf\x65\xdf\x65\xdf\x65",),
}
_SUFFIXES = {
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".bmp", ".pbm", ".pgm", ".ppm", ".webp"), "image"),
    ".tif": "tiff",
    ".tiff": "tiff",
    ".npy": "npy",
    ".npz": "npz",
    ".gsd": "gsd",
}


def list_files(files: Files) -> list[Path]:
    """The files in natural order, with folders and patterns expanded."""
    paths: list[Path] = []
    for name in [files] if isinstance(files, str | PathLike) else files:
        if not isinstance(name, str | PathLike):
            raise InputError(f"expected file names, got {type(name).__name__}; for arrays, use cid")
        path = Path(name).expanduser()
        if path.is_dir() and not _is_zarr(path):
            found = [child for child in path.iterdir() if not child.name.startswith(".")]
        else:
            found = [path] if path.exists() else list(map(Path, glob.glob(str(path))))  # noqa: PTH207
        if not found:
            raise InputError(
                f"{name}: {'the folder is empty' if path.is_dir() else 'no such file'}"
            )
        paths += found
    if not paths:
        raise InputError("no files were given")
    return sorted(dict.fromkeys(paths), key=lambda path: natural_key(str(path)))


def read_frames(source: Source) -> Iterator[Frame]:
    """A file's frames. Whatever is wrong with it is an InputError that names it."""
    with at(source.path):
        try:
            frames = READERS[source.options.format or _detect(source)](source)
            if (first := next(frames, None)) is None:
                raise InputError("the file holds no frames")
            yield first
            yield from frames
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(getattr(error, "strerror", None) or str(error)) from None
        except (InputError, MemoryError, Warning):
            raise
        except Exception as error:  # The formats' libraries meet damage with errors of any kind.
            raise InputError(f"cannot be read, and may be damaged ({error!r})") from error


def _is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def _detect(source: Source) -> str:
    """By the content first, since names lie."""
    path = source.path
    if _is_zarr(path):
        return "zarr"
    if not path.is_file():
        raise InputError("not a file; a pipe cannot be read twice, and folders are not nested")
    with open_binary(path) as file:
        head = file.read1(4096)
    if not head:
        raise InputError("the file is empty")
    if head.startswith(_SIGNATURES["npz"]) and path.suffix.lower() in (".xlsx", ".ods"):
        raise InputError("this is a spreadsheet; save it as CSV")
    for name, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return name
    if path.suffix.lower() in _SUFFIXES:
        return _SUFFIXES[path.suffix.lower()]
    lines = first_lines(path)
    if any(line.lstrip().upper().startswith("ITEM:") for line in lines):
        return "lammps"
    if xyz.looks_like_xyz(path, lines):
        return "xyz"
    return "table" if tables.find_header(lines) else matrices.detect(lines, source.options)
