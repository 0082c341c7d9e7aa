"""Each kind of likelihood, behind one seam, and the parameters that families have."""
