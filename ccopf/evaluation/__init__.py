"""Judge a run: OpenDSS's samples reduced to violation shares, quantiles and confidence bounds."""
