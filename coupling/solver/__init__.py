"""A compiled model, re-solved in place, and checked. Nothing here knows of grids or markets."""
