# Table 4 of the same paper: the SIR epidemic.
extends: al_spce.yaml
problem: sir
method: {n: 100, emulator: {max_degree: 5}}
sweep: {method.budget: [250, 500, 1000, 1500, 2000]}
