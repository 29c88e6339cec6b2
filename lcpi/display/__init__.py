"""The summary, the report and the plots, made from a read-only view of the results."""
