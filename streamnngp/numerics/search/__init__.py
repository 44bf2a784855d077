"""Orders locations, and finds their neighbours."""
