"""What is kept of a run: result files, events, recordings and the report."""
