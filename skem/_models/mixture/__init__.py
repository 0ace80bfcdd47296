"""Gaussian mixtures, with or without holes."""
