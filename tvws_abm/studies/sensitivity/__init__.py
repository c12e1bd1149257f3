"""`sensitivity`: which keys account for the variance of each output."""
