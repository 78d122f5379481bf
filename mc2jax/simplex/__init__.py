"""The simplex methods in pure JAX, for batches, the tree's nodes and scenarios."""
