"""The Parquet tier: its file formats, the table that lists the files, and reading them."""
