"""Models with integer or semi-continuous variables."""
