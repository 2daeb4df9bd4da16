"""The layout of a store on disk: its manifest, its Zarr arrays, and the names of its files."""
