"""The user's own regressor, to be fitted or already fitted."""
