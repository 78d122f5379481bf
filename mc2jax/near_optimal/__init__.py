"""The solutions that are nearly as good as the best: their level, ranges and plans."""
