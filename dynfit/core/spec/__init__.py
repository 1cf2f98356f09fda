"""The job document and the result."""
