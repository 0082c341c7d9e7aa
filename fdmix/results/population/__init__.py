"""What a fit says about a population: means, effects, contrasts and shares of variance."""
