"""What plays a run: the parts of the model that Mesa asks for, and the fast engine, which needs no agents."""
