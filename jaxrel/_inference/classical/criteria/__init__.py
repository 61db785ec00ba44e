"""The rivals of maximum likelihood."""
