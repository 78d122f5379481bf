"""Users' own functions: their minima, and draws from their laws."""
