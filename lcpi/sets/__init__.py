"""Which set a row gets at a threshold λ. `rules/` finds that threshold."""
