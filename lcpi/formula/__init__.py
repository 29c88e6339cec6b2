"""From checked columns and a formula to a design, which can be rebuilt on new rows."""
