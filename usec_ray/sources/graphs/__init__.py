"""What the readers of graphs share, whatever file the edges come from."""
