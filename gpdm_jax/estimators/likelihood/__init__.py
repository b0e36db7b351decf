"""Grouped logit, probit and Poisson models, by maximum likelihood."""
