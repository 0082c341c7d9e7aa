"""The data and the priors' constants, as named flat arrays that all chains share."""
