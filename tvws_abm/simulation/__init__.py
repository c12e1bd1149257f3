"""Agents, pricing policies, the Mesa model, and the fast engine that gives the same results."""
