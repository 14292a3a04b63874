"""Run controls over samples: in blocks, on any workers, with one tight loop for each engine."""
