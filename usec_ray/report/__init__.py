"""What people read: the progress display, tables and the HTML page."""
