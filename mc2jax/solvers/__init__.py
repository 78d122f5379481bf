"""Host loops that take a problem to a result through compiled chunks."""
