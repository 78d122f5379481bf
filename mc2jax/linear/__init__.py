"""Linear and quadratic programs: the annealer, the paper's estimators, and batches."""
