"""What is done to one particle of the tree, a box on the integers: tighten, bound and split."""
