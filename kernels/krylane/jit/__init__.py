"""The only code that imports Numba: arrays in, arrays out, nothing checked.

A kernel whose first arguments are `start, stop` works on that range and is run through
`runtime.threads`. Index arrays are unsigned, which spares Numba's test for negative indices.
A kernel is compiled again when its file changes, or any file of Krylane that this imports,
directly or not: see `cache`. So import few files, reach helpers by import statements only, and
import the class of any named tuple that a kernel takes.
"""
