"""What every method is written over: vectors across threads and ranks, and the driver."""
