"""The plots. Importing this package imports matplotlib."""
