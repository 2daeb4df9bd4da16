"""Analyses of the spatial structure of snapshots: maps of CID, correlations, and their length."""
