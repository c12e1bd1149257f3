"""Which offer to post, by simulated runs: `tune` searches for one, and `compare` takes those that it is given."""
