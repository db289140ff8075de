"""Drivers, the ring, its equilibria and its linear plant."""
