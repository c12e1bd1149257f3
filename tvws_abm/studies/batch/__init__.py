"""Replicates and sweeps that can be interrupted, extended and spread over workers."""
