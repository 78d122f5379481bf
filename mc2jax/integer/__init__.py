"""Models with integer or semi-continuous variables: optima, lists, counts and draws."""
