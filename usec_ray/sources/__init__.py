"""Arrays, files, URLs and generators: each can give its shape and rows [a, b)."""
