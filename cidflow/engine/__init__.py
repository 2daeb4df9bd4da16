"""Running one plan to its end: the driver, its schedule, the tasks, and their dispatch to Dask."""
