"""What a model is: its protocol, families, lifetimes and the likelihood of life data."""
