"""The machine: threads, memory, and long work in slices. Nothing here is numerical."""
