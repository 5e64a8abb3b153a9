"""The smooth method: an envelope around each component's model, carried through the graph row by row."""
