"""The commands. Each has its result, its report and its figure beside it."""
