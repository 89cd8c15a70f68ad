"""The latent RD model's data, parameters and estimands, whichever way it is fitted."""
