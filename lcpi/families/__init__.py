"""The laws that `family=` names, one in each file. `table.py` lists them."""
