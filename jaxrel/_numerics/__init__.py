"""Numerics that know nothing of statistics."""
