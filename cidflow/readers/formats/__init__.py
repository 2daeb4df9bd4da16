"""The supported file formats, with one module for each.

To add a format, define a `Format` in a new module and list it here. By convention, the module's
``matches`` function recognizes a file by its content, and its ``read`` function yields the frames.

Formats are tried in the order of these lists, so a format that is a special case of another must
come before it.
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
    image.FORMAT,
    tiff.FORMAT,
    movie.FORMAT,
    npy.NPY,
    npy.NPZ,
    zarr.FORMAT,
    gsd.FORMAT,
    molecular.DCD,
    molecular.XTC,
    molecular.TRR,
    # Any of the following can be an HDF5 file, so plain HDF5 comes last.
    matlab.FORMAT,
    amber.FORMAT,
    h5md.FORMAT,
    netcdf.FORMAT,
    hdf5.FORMAT,
)
TEXT = (
    lammps_dump.FORMAT,
    lammps_yaml.FORMAT,
    lammps_data.FORMAT,
    pdb.FORMAT,
    gro.FORMAT,
    xyz.FORMAT,
    # The following have no signature, and are guessed. A matrix is whatever text remains.
    table.FORMAT,
    sites.FORMAT,
    sequence.FORMAT,
    matrix.FORMAT,
)
FORMATS = {format.name: format for format in (*BINARY, *TEXT)}
