"""From a study's tables to a system that `simulate` can run: each component's fit, and its plausible versions."""
