"""Formats that are text, one to a file."""
