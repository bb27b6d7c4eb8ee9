"""The only code that imports Numba: arrays in, arrays out, nothing checked.

A kernel whose first arguments are `start, stop` works on that range and is run through
`krylane.threads`. Index arrays are unsigned, which spares Numba's test for negative indices.
Numba's cache does not see edits in other files, so a kernel calls only helpers from its own file
and from `compiler` and `blocks`; after editing one of those two, delete `__pycache__` here.
"""
