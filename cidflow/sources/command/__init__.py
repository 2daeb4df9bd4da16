"""The user's own program as a source of snapshots.

A run is a chain of *segments*. Each segment is one call of the program in a fresh temporary folder,
and continues from the restart files that the previous segment left.

On the driver, `source` checks the sweep's table and builds a `program.Program`. On a worker,
`segment_runner` runs the segments with the help of these modules:

- `call_folder` copies files into a call's folder and finds the restart files afterwards.
- `restart_files` decides which stored restart files are safe to use.
- `call` starts the program under `supervisor`, and describes its failures.
- `call_output` reads the snapshot, and `frame_times` checks the time that it states.
- `reporting` tells the driver of the committed snapshots.
"""
