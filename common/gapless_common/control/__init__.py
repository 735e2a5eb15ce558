"""What the Master agrees on with workers and pilots."""
