"""The side that brings the areas to agree. It knows the border, and what the operators say."""
