"""Every way to a model: by name, from a file, from Python or from a result."""
