"""Datasets in, Datasets out."""
