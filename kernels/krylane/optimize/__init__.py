"""Minimisation: objectives, the domains they live on, directions and step rules."""
