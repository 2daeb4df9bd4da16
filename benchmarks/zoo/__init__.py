"""Systems with known answers, written as a user would, and the scores of the analysis on them."""
