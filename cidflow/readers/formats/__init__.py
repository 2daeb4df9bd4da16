"""A file for each format. A new one defines a `Format`, and is listed here.

Formats are tried in this order, so one that is a special case of another comes before it.
"""

from cidflow.readers.formats import (
    amber,
    gro,
    gsd,
    h5md,
    hdf5,
    image,
    lammps_data,
    lammps_dump,
    lammps_yaml,
    matlab,
    matrix,
    molecular,
    movie,
    netcdf,
    npy,
    pdb,
    sequence,
    sites,
    table,
    tiff,
    xyz,
    zarr,
)

BINARY = (
    *(image.FORMAT, tiff.FORMAT, movie.FORMAT, npy.NPY, npy.NPZ, zarr.FORMAT, gsd.FORMAT),
    *(molecular.DCD, molecular.XTC, molecular.TRR),
    *(matlab.FORMAT, amber.FORMAT, h5md.FORMAT, netcdf.FORMAT, hdf5.FORMAT),
)
TEXT = (
    *(lammps_dump.FORMAT, lammps_yaml.FORMAT, lammps_data.FORMAT, pdb.FORMAT, gro.FORMAT),
    *(xyz.FORMAT, table.FORMAT, sites.FORMAT, sequence.FORMAT, matrix.FORMAT),
)
FORMATS = {format.name: format for format in (*BINARY, *TEXT)}
