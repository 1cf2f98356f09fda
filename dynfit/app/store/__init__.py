"""The database, which is the truth about every job. All SQL lives here."""
