"""Host loops that take a model to a checked optimum."""
