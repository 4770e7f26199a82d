"""A campaign: the order of its runs, and its verdict and statistics."""
