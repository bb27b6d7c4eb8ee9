"""Checking what users give, and bringing it to one form."""
