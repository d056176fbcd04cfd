"""Amazon EC2: cluster configs, access, interruption notices, and the ending of machines."""
