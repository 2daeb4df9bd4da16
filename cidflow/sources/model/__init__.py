"""A Python model as a source of snapshots."""
