"""The compiled side of the tree: how a node is tightened, bounded and split."""
