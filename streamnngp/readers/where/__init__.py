"""The `--where` language. Its text is parsed into a tree and never run as code."""
