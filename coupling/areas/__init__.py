"""An area's side of a run: its market, its replies, and where it runs."""
