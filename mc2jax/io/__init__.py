"""Model files in; solutions, draws and checkpoints out."""
