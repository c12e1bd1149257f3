"""The browser page, built on Mesa's SolaraViz."""
