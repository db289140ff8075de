"""Weights, patterns, matrix equations and the design methods."""
