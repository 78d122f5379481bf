"""From a model to draws: warm-up, drawing, ladders, checkpoints and normalisers."""
