"""Sweeps that choose their own work: stopping runs that have settled, and reaching a precision.

Every choice but that of a budget follows from the stored values alone. So a driver that resumes
makes the same choices again, and finds their work done.
"""
