"""A file a method, and one table of what each can take."""
