"""PyMC model builders, their priors and the sampler."""
