"""Operators on their own machines: inviting them, coordinating their market, and joining it."""
