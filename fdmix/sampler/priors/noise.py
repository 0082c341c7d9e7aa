"""The priors of the noise variances and of the cutpoints."""

GAP_LOG_SD = 1.5  # a priori each gap between cutpoints is lognormal around 1
