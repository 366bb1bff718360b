"""One area's side of the market: its own model, and its replies to the coordinator."""
