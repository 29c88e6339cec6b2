"""The residual method: any regressor for the mean, then one for its squared held-out residuals."""
