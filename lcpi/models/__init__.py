"""Regressions that wrap others, and the plan that says which to fit."""
