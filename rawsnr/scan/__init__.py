"""The vendor-neutral model: a header, a table of lines and a way to read them lazily."""
