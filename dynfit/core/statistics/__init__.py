"""Parameters, priors and noise: what turns a simulation into an objective."""
