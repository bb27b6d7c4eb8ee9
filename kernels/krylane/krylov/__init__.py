"""One file a Krylov method. `krylane.registry` says what each needs.

A method takes A, a preconditioner M or None, the iterate x and its residual r. It updates x in
place, may overwrite r, and expects ‖r‖ of about one, so that squares cannot overflow.
"""
