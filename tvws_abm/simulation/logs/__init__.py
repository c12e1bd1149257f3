"""What a run keeps: its tables, and the running totals behind its slot log."""
