"""The worker's side of the link to the Master."""
