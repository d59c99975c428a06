"""Ways to get a response: functions, formulas and tables of past runs."""
