"""Analyses in time: relaxation, critical slowing down, and the rates of films."""
