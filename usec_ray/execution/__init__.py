"""Steps, jobs and checkpoints, the same in a worker, in the driver and in one plain process."""
