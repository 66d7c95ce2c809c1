"""The path-wise fit behind the `paths` predictor. Nothing here is public."""
