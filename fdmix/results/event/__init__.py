"""What a fit says about its event: the hazards, a subject's risk, and the population's survival."""
