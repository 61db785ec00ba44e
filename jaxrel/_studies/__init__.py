"""Simulation studies, and other comparisons that end in a table."""
