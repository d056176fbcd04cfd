"""The way of a step's argument and replies: from the caller to the driver, to the workers, and back.

Each hop uses a socket of its own where it can, and Ray's calls otherwise. Nothing outside knows which.
"""
