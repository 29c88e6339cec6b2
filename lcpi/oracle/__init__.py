"""Known models, their best sets, and the distance of other sets from those."""
