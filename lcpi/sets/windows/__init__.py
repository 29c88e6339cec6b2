"""One interval for each row, in a form that could be printed for a customer. Start with `two_sided.py`."""
