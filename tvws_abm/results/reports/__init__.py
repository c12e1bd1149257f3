"""What the terminal prints of a result, as lines and tables that know nothing of where they will be shown."""
