# Resistance against demand, each blurred by a factor that the method cannot see.
seed: 0
inputs:
  R: {dist: lognormal, mean: 5.0, std: 0.8}
  S: {dist: lognormal, mean: 2.0, std: 0.6}
model:
  formula: R / Z1 - S * Z2
  latent:
    Z1: {dist: lognormal, mean: 1.0, std: 0.028}
    Z2: {dist: lognormal, mean: 1.0, std: 0.096}
failure: {below: 0}
method: {name: emulate, emulator: spce, n: 1000}
