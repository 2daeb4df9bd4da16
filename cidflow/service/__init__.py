"""Sweeps that outlive their caller: tickets, the service, `submit` and `Job`."""
