"""The kinds of read that people ask for, each built on the Reader."""
