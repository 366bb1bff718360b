"""Carries messages between machines: invitations, journals, the server and its callers."""
