"""The figures, one module for each kind of result. Matplotlib is loaded only when one is drawn."""
