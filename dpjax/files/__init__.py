"""Study files and tables in, results out."""
