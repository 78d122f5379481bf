"""HiGHS on whole models: alone where an optimum is only an input, or beside our searches."""
