"""The studies that `claims.py` simulates."""
