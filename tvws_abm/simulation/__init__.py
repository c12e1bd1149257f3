"""The Mesa model, its agents and the mechanism. The folders hold what they stand on. Start at model.py."""
