"""A model applied to frames, in memory or on Dask, and the search for its threshold λ on them."""
