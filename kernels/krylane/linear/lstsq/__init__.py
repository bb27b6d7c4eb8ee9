"""The plans of `lstsq`: what each costs, how it is set up, and the answer of least norm."""
