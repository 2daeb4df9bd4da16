"""Where snapshots come from: a model, the user's program, or the user's files.

`base.Source` is all that the engine knows of them.
"""
