"""A user's .dss files, read into a `Feeder`: its script, its live nodes and its devices."""
