"""Formats that people have and cidflow does not read, each with a way to convert it."""

import re

from cidflow.core.errors import InputError
from cidflow.readers.frames import InputFile

_FIJI = "open it in Fiji, and save it as TIFF"
_ASE = "convert it with: ase convert FILE out.extxyz"
_PARAVIEW = "open it in ParaView, and save the data as CSV"
_NUMPY = 'convert it in Python: numpy.save("out.npy", json.load(open("FILE")))'
_FFMPEG = "convert it with: ffmpeg -i FILE -c:v ffv1 out.mkv"
_UNPACK = "unpack it, and give the folder"


def _pandas(kind: str) -> str:
    return f'convert it in Python: pandas.read_{kind}("FILE").to_csv("out.csv", index=False)'


# A pattern of the first bytes, or else suffixes; the name; the way on.
_BINARY = [
    (None, (".xlsx", ".xls", ".ods"), "a spreadsheet", "save it as CSV"),
    (rb"PK\x03\x04", (), "a zip archive", _UNPACK),
    (rb".{257}ustar", (), "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", (), "an archive", _UNPACK),
    (rb"\xda\xce\xbe\x0a", (".nd2",), "a Nikon ND2 file", _FIJI),
    (rb"ZISRAWFILE", (), "a Zeiss CZI file", _FIJI),
    (rb"\x70\0\0\0.{4}\x2a", (".lif",), "a Leica LIF file", _FIJI),
    (
        rb"CI\x2c\0",
        (".cine",),
        "a Phantom CINE film",
        "export it from the camera's program as TIFF",
    ),
    (
        rb"\0\0\x01[\xba\xb3]|\x30\x26\xb2\x75|FLV\x01",
        (".mpg", ".wmv"),
        "a movie of an older kind",
        _FFMPEG,
    ),
    (rb".{128}DICM", (), "a DICOM file", _FIJI),
    (rb"SIMPLE  =", (), "a FITS file", _FIJI),
    (rb".{208}MAP ", (".mrc",), "an MRC file", _FIJI),
    (rb".{4}ftyp(hei|mif1|avi[fs])", (), "a HEIF or AVIF picture", "save it as PNG"),
    (rb".{8}DUMP(CUSTOM|ATOM)", (), "a binary LAMMPS dump", "convert it with LAMMPS's binary2txt"),
    (
        rb"LammpS Restart",
        (),
        "a LAMMPS restart",
        "convert it with: lmp -restart2data FILE out.data",
    ),
    (rb"PAR1", (), "a Parquet file", _pandas("parquet")),
    (rb"ARROW1", (), "a Feather file", _pandas("feather")),
    (rb"\x80[\x02-\x05]", (".pkl",), "a pickle", "if you trust it, load it and use numpy.save"),
    (rb"RDX[23]\n|X\n\0\0\0", (), "a file of R's", "load it in R, and use write.csv"),
    (rb"CDF\x05", (), "a CDF-5 file", "convert it with: nccopy -k netCDF-4 FILE out.nc"),
    (rb"- of Ulm", (), "an ASE trajectory", _ASE),
    (None, (".tng", ".tpr"), "a GROMACS file", "convert it to .xtc or .gro with gmx"),
    (rb"SQLite format 3", (), "an SQLite database", "export its table as CSV"),
    (rb"%PDF-", (), "a PDF file", "save the picture as PNG"),
    (rb"# vtk DataFile|(<\?xml[^>]*>\s*)?<VTKFile", (), "a VTK file", _PARAVIEW),
]
_TEXT = [
    (r"(?m)^_(cell_length_a|atom_site)", "a CIF file", _ASE),
    (r"(?mi)\A(.*\n){6,8}\s*(direct|cartesian)\b.*\n\s*[-\d.]", "a file of VASP's", _ASE),
    (r"\At = \d+\s+b = .*\nE = ", "an oxDNA trajectory", "convert it to XYZ with oxDNA's tools"),
    (r"(?m)^@<TRIPOS>", "a MOL2 file", "convert it to XYZ with Open Babel"),
    (r"\A\s*<(\?xml|hoomd_xml)", "an XML file", "save its positions as CSV or XYZ"),
    (r'\A\s*(\[\s*)?\{\s*"', "a JSON file", _pandas("json")),
    (r"\A\s*\[\s*\[[^\]]*,", "a JSON array", _NUMPY),
    (r"(?m)^LAMMPS \(\d+ \w+ \d{4}", "a LAMMPS log", "give the run's dump instead"),
]  # fmt: skip


def refuse_binary(source: InputFile) -> None:
    for mark, suffixes, what, way in _BINARY:
        if source.suffix in suffixes or (mark and re.match(mark, source.start, re.DOTALL)):
            raise InputError(f"this is {what}, which cidflow does not read; {way}")


def refuse_text(source: InputFile) -> None:
    head = "".join(line[:200].rstrip("\n") + "\n" for line in source.head[:60])
    for mark, what, way in _TEXT:
        if re.search(mark, head):
            raise InputError(f"this is {what}, which cidflow does not read; {way}")
