"""Results: their records, their file format and their verification."""
