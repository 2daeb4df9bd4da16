"""Sources of snapshots: a Python model, the user's own program, or existing files.

The engine knows a source only through the interface `base.Source`. The subpackages `model`,
`command` and `files` implement it, and so does the module `imported`.
"""
