"""Random effects, and those that drift: their columns, precisions, parameters and fitted values."""
