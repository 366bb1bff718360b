"""The central market, and the only code that clears a whole net."""
