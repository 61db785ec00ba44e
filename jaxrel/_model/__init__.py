"""The model: data, families, likelihood and priors."""
