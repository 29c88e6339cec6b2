"""`learner="auto"`: an additive model, and what other methods add to it."""
