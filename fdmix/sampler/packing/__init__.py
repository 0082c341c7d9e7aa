"""The problem, a chain's state and its working memory, as the flat arrays that kernels read."""
