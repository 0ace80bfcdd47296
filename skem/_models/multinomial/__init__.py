"""Multinomials whose categories are unions of hidden cells."""
