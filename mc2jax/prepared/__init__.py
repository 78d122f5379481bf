"""A model for users' own JAX code: `prepare`, and the pure methods of what it returns."""
