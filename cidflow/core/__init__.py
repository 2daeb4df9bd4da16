"""What every layer shares: errors, axes, whole files, leases and Numba's settings."""
