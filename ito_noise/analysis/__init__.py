"""Internal: errors, intervals, fitted orders, bounds and the planner."""
