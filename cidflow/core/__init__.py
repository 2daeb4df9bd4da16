"""Building blocks that every other layer may use.

They include the errors, the axes of a sweep, atomic file writes, leases, the fingerprints of the
user's code, and the settings and portable mathematics for Numba kernels.
"""
