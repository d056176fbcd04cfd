"""A job's state on disk, and what ties it to its matrix and its job."""
