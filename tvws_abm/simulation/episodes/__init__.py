"""How an episode is played: who acts when, what users look up, and what each gets and pays."""
