"""A virtual cluster, and the forecasts that are made with it."""
