"""Maximum likelihood, and one module for each posterior method."""
