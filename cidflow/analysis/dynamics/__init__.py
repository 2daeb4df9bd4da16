"""Analyses in time: relaxation, critical slowing down, and the entropy rates of films."""
