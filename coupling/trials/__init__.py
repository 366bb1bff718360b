"""Trying a schedule on its calls, with nothing but the sums that its areas give."""
