"""Results: their records, their file format, and how they print."""
