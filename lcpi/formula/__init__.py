"""From a frame and a formula to checked float arrays, and the same encoding replayed on new rows."""
