"""The results folder, a run's result, and the words and tables that all reports share."""
