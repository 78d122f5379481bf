"""The host's side of the branching tree: its passes, cuts, probing and proofs."""
