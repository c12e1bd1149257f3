"""A caller's own classes and reporters: checking, loading, explaining their failures, and sending them to workers."""
