"""The user's own program as a source of snapshots."""
