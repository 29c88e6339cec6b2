"""From arrays to a fitted model that gives densities."""
