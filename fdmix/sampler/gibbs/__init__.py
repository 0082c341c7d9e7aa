"""The conditional draws of the linear mixed model: the paper's steps."""
