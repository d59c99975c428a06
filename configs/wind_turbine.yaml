# Fatigue load at the blade root of an offshore wind turbine, from 4,994 HAWC2 runs.
# The table is published by the HIPERWIND project: github.com/Hiperwind/PhDSchool,
# data/phd_school_input_output_data_clean.csv. Put it beside this file, or give model.table=PATH.
seed: 0
inputs:
  # The source does not state this distribution; it is inferred from the rows. The other columns count as latent.
  U: {dist: weibull, shape: 2, scale: 11.28, bounds: [4, 25], column: "U[m/s]"}
model:
  table: phd_school_input_output_data_clean.csv
  output: "Ch 27 Blade1 root moment Mx[kNm] SeqM10"
failure: {above: 75000}
method: {name: emulate, emulator: spce}
