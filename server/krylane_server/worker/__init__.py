"""A worker process: the only part of the server that computes."""
