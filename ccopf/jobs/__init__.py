"""What users ask for, from inputs to a result: `solve`, `validate` and `paper`, and the steps they share."""
