"""How far to go: line searches, and approximate minimisers of a quadratic model."""
