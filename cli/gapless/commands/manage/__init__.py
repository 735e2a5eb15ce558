"""The commands over files, datasets and runs."""
