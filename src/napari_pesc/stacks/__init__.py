"""From an array with any axes to frames for the solver, and back."""
