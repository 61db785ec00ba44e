"""Importance sampling at quasi-random points."""
