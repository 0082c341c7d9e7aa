"""Latent FPCA: residualise, smooth, invert the moments, decompose."""

from fdmix.principal_components.components import fpca, latent_basis

__all__ = ["fpca", "latent_basis"]
