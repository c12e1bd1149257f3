"""Who is in the market and where, and the random streams from which that is drawn."""
