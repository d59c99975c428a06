"""Laws of a response, as torch distributions with accurate tails."""
