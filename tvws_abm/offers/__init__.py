"""Trying offers: the set of offers that may be posted, a quick loop that plays them, and the search for the best."""
