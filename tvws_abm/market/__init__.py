"""A run's market, for both engines: who is in it and where, each user's terms, who acts when, and an episode."""
