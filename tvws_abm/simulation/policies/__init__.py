"""How the operator sets its prices: the interface for policies, and the built-in ones."""
