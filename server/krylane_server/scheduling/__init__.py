"""Admission, the queue, the pool of workers, and the life of a job."""
