"""Controllability: one entry point in ``entry``, and one file for each method."""
