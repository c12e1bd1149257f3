"""Device lists: from a table of sites to users, with their attributes and their places."""
