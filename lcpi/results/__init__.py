"""What the user holds: predictions, evaluation, tables, plots and files."""
