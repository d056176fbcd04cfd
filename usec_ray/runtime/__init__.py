"""The only code that imports Ray: the driver actor, the worker actor and the cluster."""
