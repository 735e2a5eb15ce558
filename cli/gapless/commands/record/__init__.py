"""The commands that start recording and bring channels in."""
