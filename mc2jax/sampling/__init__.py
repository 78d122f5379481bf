"""Host loops that take a model to draws, counts and normalisers."""
