"""The double GLM: linear or additive models for the mean and the log-variance, fitted by REML."""
