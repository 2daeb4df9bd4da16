"""Analyses of the spatial structure of snapshots."""
