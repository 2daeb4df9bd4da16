"""The progress of a sweep, estimates of its remaining cost, and the displays that show both."""
