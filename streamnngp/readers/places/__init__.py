"""Where each value lies."""
