"""When each value was observed."""
