"""Plain types and operations on them, which every other package may use. No I/O."""
