"""Maxwell's equations, in time and as cavity modes."""
