"""The work that keeps the storages in step with the catalog, and takes its messages."""
