"""Optics and random numbers, as functions of one photon's scalars."""
