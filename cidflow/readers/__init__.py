"""Reading the user's files as frames, and quantizing frames into grids of symbols.

`series.Series` is the entry point. It lists the files (`listing`), finds the format of each
(`detection`), and reads its frames (`frames`). It then quantizes all frames in one way: lattices
with `thresholding`, and particles with `binning`.

The subpackage `formats` has a module for each file format, and `text` holds the parsing that the
text formats share.
"""
