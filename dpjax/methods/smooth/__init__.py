"""The smooth method: the field's failure rate in many systems that the benches leave plausible."""
