"""A reply is a table, which is written as JSON, CSV or an Arrow stream."""
