"""Host work that takes a `Problem` to a `PreparedModel`."""
