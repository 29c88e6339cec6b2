"""Fitting the GLM to all the rows of a Dask frame."""
