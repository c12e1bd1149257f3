"""What the commands do: single runs, solving, batches, and the paper's studies."""
