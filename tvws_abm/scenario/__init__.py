"""The scenario schema, and the reading of scenario and device files."""
