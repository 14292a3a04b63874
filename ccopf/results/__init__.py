"""What a study found: its figures and tables, the verdict in words, the report and the folder."""
