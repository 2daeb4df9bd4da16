"""The numerical core of cidflow: NumPy arrays in, numbers out.

A measurement passes through these modules in order:

1. `quantization` bins particles into a lattice, and `grading` turns real values into symbols.
2. `symbols` validates the lattice, and relabels its symbols as 0, 1, 2, ...
3. `scans` reads the lattice as a sequence, by default along the curve of `hilbert`.
4. `estimators` gives the bits per site. The default estimator counts factors with `lz77`, and
   converts their number to a CID with `normalization`.

`temporal` measures films instead of single snapshots.

A *symbol* is a value as the user gave it, and a *label* is the small unsigned integer that replaces
it. An argument called `alphabet` is an upper bound: every label is less than it, but not every
number below it need occur.

Results are stored and published, so they must have the same bits on every processor. This package
therefore takes its logarithms and other transcendental functions from `cidflow.core.portable_math`
and `cidflow.core.correctly_rounded`, and the order of its floating-point operations must be kept.
"""
