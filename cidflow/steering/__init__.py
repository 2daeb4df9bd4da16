"""Sweeps that choose their own work: stopping runs that have settled, and reaching a precision.

Such a sweep runs in rounds. `early_stopping` and `precision` hold the rules, as generators that
change an `AdaptiveState` and yield whenever its points are to be computed. `controller` turns those
states into the plans that a driver runs.

Apart from the limit of a budget, every choice follows from the stored values alone. So a driver
that resumes makes the same choices again, and finds their work already done.
"""
