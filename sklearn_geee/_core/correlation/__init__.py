"""The working correlations R, one structure to a file. The solver uses them through `operations`.

`base` has the contract that each of them meets, and the notation of their formulas.
"""
