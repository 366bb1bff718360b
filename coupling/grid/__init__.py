"""A pandapower net as typed arrays, and each area's part of them."""
