"""Controllability, stability and reachability."""
