"""One reader over both tiers. Nothing here knows HTTP."""
