"""Reading and writing stores. No other package knows their layout, which is in ``docs/store.md``.

- `format` defines the manifest, the chunks, and the name and place of every file.
- `writer` is the driver's access to a store, and `run_files` is that of a task on a worker.
- `reader` opens a store as xarray Datasets.
- `maintenance` verifies, repairs, packs and thins an existing store.
"""
