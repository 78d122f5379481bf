"""Lists and counts of solutions."""
