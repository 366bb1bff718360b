"""A result for people: plots, the summary and the page."""
