"""`solve`: the paper's prices and their equilibria, without simulating."""
