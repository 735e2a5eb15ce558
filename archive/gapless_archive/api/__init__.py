"""HTTP only: each route parses its parameters, calls a lower layer and formats the answer."""
