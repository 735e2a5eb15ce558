"""From the order to hold a channel to numbered batches of its samples and coverage."""
