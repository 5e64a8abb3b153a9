"""The entry points that work with any method: `bound`, `verify`, `Objective` and `priorities`."""
