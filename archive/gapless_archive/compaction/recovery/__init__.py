"""Bringing the database back in line with the files, after a restore or the loss of a file."""
