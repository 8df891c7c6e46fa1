"""An estimate is a contrast of a functional of each arm's outcome, over a population."""
