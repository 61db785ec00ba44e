"""Where a model, its data and a prior become a function of a vector. Estimators see nothing else."""
