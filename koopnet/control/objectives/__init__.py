"""What a controller is asked for: costs, limits, constraints and targets, given by name."""
