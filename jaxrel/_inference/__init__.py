"""Estimators: classical, Bayesian, and for checking a model."""
