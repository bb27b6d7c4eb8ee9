"""Linear systems and least squares: one file a Krylov method, and the plans that choose one.

A Krylov method takes A, a preconditioner M or None, the iterate x and its residual r. It updates
x in place, may overwrite r, and expects ‖r‖ of about one, so that squares cannot overflow.
"""
