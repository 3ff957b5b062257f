"""Each subject's score: the pseudo-outcome D(t), and the N(t) and Q made from it. Start with `formulas`."""
