# A series system with four modes of failure (Waarts, 2000). Its Pf is 4.457e-3.
seed: 0
inputs:
  a: {dist: normal, mean: 0, std: 1}
  b: {dist: normal, mean: 0, std: 1}
model:
  formula:
    - 3 + 0.1 * (a - b)**2 - (a + b) / sqrt(2)
    - 3 + 0.1 * (a - b)**2 + (a + b) / sqrt(2)
    - a - b + 6 / sqrt(2)
    - b - a + 6 / sqrt(2)
failure: {below: 0, system: series}
method: {name: importance, target_cov: 0.02}
