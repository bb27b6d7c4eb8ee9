"""Linear systems and least squares: choosing a plan, running it, and falling back."""
