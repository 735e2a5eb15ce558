"""The commands that read samples and state."""
