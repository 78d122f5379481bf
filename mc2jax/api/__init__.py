"""The one-call functions. They check arguments, choose a solver and run it in float64."""
