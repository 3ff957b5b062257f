"""One reader for each file format. Each has `inspect(file, request)`, which returns a `Layout`."""
