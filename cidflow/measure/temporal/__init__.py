"""Order in time: what a film's frames add to each other, and how unlike its reversal it is."""
