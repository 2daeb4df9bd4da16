"""Recognition of common formats that cidflow does not read, with advice on converting each one."""

import re
from typing import NamedTuple, NoReturn

from cidflow.core.errors import InputError
from cidflow.readers.frames import InputFile

# Text formats are recognized from this much of the start of a file.
_MAX_LINES = 60
_MAX_LINE_LENGTH = 200

_USE_FIJI = "open it in Fiji, and save it as TIFF"
_USE_ASE = "convert it with: ase convert FILE out.extxyz"
_UNPACK = "unpack it, and give the folder"


def _use_pandas(kind: str) -> str:
    return f'convert it in Python: pandas.read_{kind}("FILE").to_csv("out.csv", index=False)'


class _BinaryFormat(NamedTuple):
    """An unsupported format that is recognized by its first bytes or by its suffix."""

    description: str
    advice: str
    magic: bytes | None = None
    """A regular expression that matches at the start of the content."""
    suffixes: tuple[str, ...] = ()


class _TextFormat(NamedTuple):
    """An unsupported format that is recognized by its first lines."""

    description: str
    advice: str
    pattern: str
    """A regular expression to search for in those lines."""


# The first match wins. For example, a spreadsheet is also a zip archive.
_BINARY_FORMATS = [
    _BinaryFormat("a spreadsheet", "save it as CSV", suffixes=(".xlsx", ".xls", ".ods")),
    _BinaryFormat("a zip archive", _UNPACK, magic=rb"PK\x03\x04"),
    _BinaryFormat("a tar archive", _UNPACK, magic=rb".{257}ustar"),
    _BinaryFormat("an archive", _UNPACK, magic=rb"7z\xbc\xaf|Rar!\x1a"),
    _BinaryFormat("a Nikon ND2 file", _USE_FIJI, magic=rb"\xda\xce\xbe\x0a", suffixes=(".nd2",)),
    _BinaryFormat("a Zeiss CZI file", _USE_FIJI, magic=rb"ZISRAWFILE"),
    _BinaryFormat("a Leica LIF file", _USE_FIJI, magic=rb"\x70\0\0\0.{4}\x2a", suffixes=(".lif",)),
    _BinaryFormat(
        "a Phantom CINE film",
        "export it from the camera's program as TIFF",
        magic=rb"CI\x2c\0",
        suffixes=(".cine",),
    ),
    _BinaryFormat(
        "a movie of an older kind",
        "convert it with: ffmpeg -i FILE -c:v ffv1 out.mkv",
        magic=rb"\0\0\x01[\xba\xb3]|\x30\x26\xb2\x75|FLV\x01",
        suffixes=(".mpg", ".wmv"),
    ),
    _BinaryFormat("a DICOM file", _USE_FIJI, magic=rb".{128}DICM"),
    _BinaryFormat("a FITS file", _USE_FIJI, magic=rb"SIMPLE  ="),
    _BinaryFormat("an MRC file", _USE_FIJI, magic=rb".{208}MAP ", suffixes=(".mrc",)),
    _BinaryFormat("a HEIF or AVIF picture", "save it as PNG", magic=rb".{4}ftyp(hei|mif1|avi[fs])"),
    _BinaryFormat(
        "a binary LAMMPS dump",
        "convert it with LAMMPS's binary2txt",
        magic=rb".{8}DUMP(CUSTOM|ATOM)",
    ),
    _BinaryFormat(
        "a LAMMPS restart",
        "convert it with: lmp -restart2data FILE out.data",
        magic=rb"LammpS Restart",
    ),
    _BinaryFormat("a Parquet file", _use_pandas("parquet"), magic=rb"PAR1"),
    _BinaryFormat("a Feather file", _use_pandas("feather"), magic=rb"ARROW1"),
    _BinaryFormat(
        "a pickle",
        "if you trust it, load it and use numpy.save",
        magic=rb"\x80[\x02-\x05]",
        suffixes=(".pkl",),
    ),
    _BinaryFormat(
        "a file of R's", "load it in R, and use write.csv", magic=rb"RDX[23]\n|X\n\0\0\0"
    ),
    _BinaryFormat(
        "a CDF-5 file", "convert it with: nccopy -k netCDF-4 FILE out.nc", magic=rb"CDF\x05"
    ),
    _BinaryFormat("an ASE trajectory", _USE_ASE, magic=rb"- of Ulm"),
    _BinaryFormat(
        "a GROMACS file", "convert it to .xtc or .gro with gmx", suffixes=(".tng", ".tpr")
    ),
    _BinaryFormat("an SQLite database", "export its table as CSV", magic=rb"SQLite format 3"),
    _BinaryFormat("a PDF file", "save the picture as PNG", magic=rb"%PDF-"),
    _BinaryFormat(
        "a VTK file",
        "open it in ParaView, and save the data as CSV",
        magic=rb"# vtk DataFile|(<\?xml[^>]*>\s*)?<VTKFile",
    ),
]

_TEXT_FORMATS = [
    _TextFormat("a CIF file", _USE_ASE, r"(?m)^_(cell_length_a|atom_site)"),
    _TextFormat(
        "a file of VASP's", _USE_ASE, r"(?mi)\A(.*\n){6,8}\s*(direct|cartesian)\b.*\n\s*[-\d.]"
    ),
    _TextFormat(
        "an oxDNA trajectory", "convert it to XYZ with oxDNA's tools", r"\At = \d+\s+b = .*\nE = "
    ),
    _TextFormat("a MOL2 file", "convert it to XYZ with Open Babel", r"(?m)^@<TRIPOS>"),
    _TextFormat("an XML file", "save its positions as CSV or XYZ", r"\A\s*<(\?xml|hoomd_xml)"),
    _TextFormat("a JSON file", _use_pandas("json"), r'\A\s*(\[\s*)?\{\s*"'),
    _TextFormat(
        "a JSON array",
        'convert it in Python: numpy.save("out.npy", json.load(open("FILE")))',
        r"\A\s*\[\s*\[[^\]]*,",
    ),
    _TextFormat("a LAMMPS log", "give the run's dump instead", r"(?m)^LAMMPS \(\d+ \w+ \d{4}"),
]


def refuse_binary(source: InputFile) -> None:
    """Raise InputError if the file's suffix or first bytes show an unsupported format."""
    for format in _BINARY_FORMATS:
        has_magic = format.magic is not None and re.match(format.magic, source.start, re.DOTALL)
        if source.suffix in format.suffixes or has_magic:
            _refuse(format)


def refuse_text(source: InputFile) -> None:
    """Raise InputError if the file's first lines show an unsupported format."""
    head = "".join(line[:_MAX_LINE_LENGTH].rstrip("\n") + "\n" for line in source.head[:_MAX_LINES])
    for format in _TEXT_FORMATS:
        if re.search(format.pattern, head):
            _refuse(format)


def _refuse(format: _BinaryFormat | _TextFormat) -> NoReturn:
    raise InputError(f"this is {format.description}, which cidflow does not read; {format.advice}")
