"""`mirror serve`: the routes, the schedule and the signals."""
