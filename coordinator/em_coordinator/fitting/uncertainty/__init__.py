"""How sure a fit is: intervals for its parameters, and a test for its number of components."""
