"""How good the sets are: coverage, trade-offs, advice, and the distance to the oracle."""
