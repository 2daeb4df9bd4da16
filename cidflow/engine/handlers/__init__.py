"""One handler for each kind of task in a sweep. Handlers run in the driver.

A handler creates its tasks, keeps those that are waiting, and applies their results.
"""
