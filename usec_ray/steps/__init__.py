"""What a step is, and how it is computed on the blocks that a process holds."""
