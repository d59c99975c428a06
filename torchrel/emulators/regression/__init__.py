"""Location-scale regression with censoring and a choice of tails: for maxima, heaps, pass or fail, and rare modes."""
