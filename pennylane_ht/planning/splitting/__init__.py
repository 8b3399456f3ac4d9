"""Three ways to split coefficients among circuits, for problems of different sizes."""
