"""Other people's files, as frames, and frames as grids.

`formats/` has a file for each format, and `text/` what the formats in text share. `Series` takes
the frames of several files, and quantizes them alike.
"""
