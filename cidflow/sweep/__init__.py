"""Parsing and validation of what is to be run and measured.

`sweep.Sweep` is the entry point. It normalizes its arguments (`arguments`), expands each model's
table into labelled parts (`parse`), and collects the parts and the measurements in a `plan.Plan`,
which is what the engine runs.
"""
