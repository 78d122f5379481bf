"""The probability of a polytope under a normal law."""
