"""The functions that users supply, and their derivatives by differences."""
