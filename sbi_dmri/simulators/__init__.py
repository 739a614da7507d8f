"""Compartments, ODFs, priors, noise and tissue models, in batched, differentiable torch."""
