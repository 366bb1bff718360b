"""`couple`, `clear_centrally` and `build_model`, and the session that they share."""
