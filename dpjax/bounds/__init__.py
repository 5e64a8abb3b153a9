"""The entry points that work with any method: `bound`, `Objective` and `priorities`."""
