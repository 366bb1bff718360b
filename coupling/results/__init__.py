"""The schema, and the dataset of a cleared market: made, saved, and put back on its net."""
