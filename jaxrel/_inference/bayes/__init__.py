"""Posteriors, with one folder for each kind of method."""
