"""Everything that a study reads: its file, the feeder, meter data and given setpoints."""
