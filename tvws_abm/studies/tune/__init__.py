"""Finding the one offer to post, by simulated runs."""
