"""What the core knows and hears. Its decisions are in the package above."""
