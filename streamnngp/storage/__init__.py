"""What is on disk: the store's layout, its commits, and the files of derived arrays."""
