"""What `compress`, `restore` and `estimate` share: input files, batches and summaries."""
