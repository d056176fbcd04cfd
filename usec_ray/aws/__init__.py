"""Amazon EC2: interruption notices and cluster configs."""
