"""One module a command: each joins readers, storage, models and writers for a store."""
