"""Sweeps that run in the background, and may outlive the process that started them.

`submit` writes a ticket, the service (``cidflow serve``) drives the sweep of each ticket, and a
`Job` follows a sweep through its store.
"""
