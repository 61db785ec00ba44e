"""Analytic approximations about one point."""
