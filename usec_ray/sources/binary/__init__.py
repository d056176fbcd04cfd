"""Binary formats, one to a file."""
