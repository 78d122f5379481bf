"""The paper's water-filled particles on a branching tree, driven from the host."""
