"""The law of the noise round a regression: its family, its local shape, and the transform of y."""
