"""Methods without space: `ode` and `ssa`."""
