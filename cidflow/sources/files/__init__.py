"""Files that already exist as a source of snapshots."""
