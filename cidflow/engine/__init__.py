"""Dask: the tasks, the driver that plans them, and the clusters that run them."""
