"""The labeled rows as every fit gets them, and what their response allows: ties, rounding and limits on σ̂."""
