"""Whether a model deserves belief: residuals, outlying subjects, and tests for known faults."""
