"""An episode among the agents: whose slot is next, what users look up, and what each gets and pays."""
