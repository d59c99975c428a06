"""Studies: from simulator runs, through a model of them, to Pf."""
