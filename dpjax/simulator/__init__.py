"""One pure function, `simulate`, that takes runs through a system: its graph, its steps in time, its steady state."""
