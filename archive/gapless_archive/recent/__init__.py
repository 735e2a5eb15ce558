"""The recent tier: blocks of samples in PostgreSQL, and deposits of large values."""
