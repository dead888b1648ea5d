"""The likelihoods of models with random effects."""
