"""The small language in which the command line and study files name models, plans, priors and targets."""
