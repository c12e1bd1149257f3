"""The paper's numerical studies, and a check of its claims."""
