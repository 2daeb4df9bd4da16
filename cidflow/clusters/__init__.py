"""Sources of Dask workers: the user's cluster, this machine, batch jobs or a SLURM allocation.

Each source is a `Pool` (see `pool`), and `factory.choose_pool` picks one from the user's options.
This package knows nothing of sweeps or stores.
"""
