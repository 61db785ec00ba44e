"""The data that models are fitted to."""
