"""What is known of each channel: its name, metadata and coverage, and where the Master has placed it."""
