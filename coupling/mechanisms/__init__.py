"""How the areas agree: one loop, and a module for each mechanism. They see only messages."""
