"""p(y|x) for a batch of rows: its log density, its cdf and its level sets."""
