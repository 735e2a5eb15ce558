"""The catalog of storages, files and datasets."""
