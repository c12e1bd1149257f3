"""A run's figures, and what all figures share. Matplotlib is loaded only when one is drawn."""
