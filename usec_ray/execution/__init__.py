"""A run: the job's loop, its result and output, its history, and signals."""
