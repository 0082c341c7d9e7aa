"""The priors' densities and their derivatives."""
