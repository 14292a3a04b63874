"""Load and PV time series: read, synthesised, assigned to devices and split."""
