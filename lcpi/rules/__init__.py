"""From densities to the threshold λ: by length, by coverage, or on the paper's grid."""
