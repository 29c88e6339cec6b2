"""The engine for linear predictors: bases, penalties, Newton steps, covariances and leaving rows out."""
