"""Solvers for convex programs, and checks of their answers. Nothing here knows of markets."""
