"""What to run: the validated specification, and the presets."""
