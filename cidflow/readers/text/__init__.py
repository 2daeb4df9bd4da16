"""The parsing that the text formats share.

Text files rarely declare their layout. The layout is therefore guessed from a file's first lines,
in Python, and the rest of the file is parsed in bulk by NumPy or pandas. Whatever a bulk parser
rejects is parsed again line by line, which either copes with it or names the line at fault.

=================  ========================================================================
`lines`            Reading lines, in any supported encoding and compression
`cells`            Splitting a line into cells, and converting cells to numbers
`headers`          Finding a table's header and the meaning of its columns
`rows`             Parsing a table's rows
`tables`           Dividing a table's rows into frames
`grids`            Parsing the rows of a lattice, given its layout
`grid_detection`   Guessing that layout
`trajectories`     Parsing frames that consist of a header and a counted number of atoms
=================  ========================================================================
"""
