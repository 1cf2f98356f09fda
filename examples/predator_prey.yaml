# Prey and predators whose growth rates are disturbed by noise (Weir, Miller and Spitz 2013). The states are logarithms.
# The guesses give a steady state, while the truth, across a Hopf bifurcation, gives a cycle.
# The data are simulated by simulate_predator_prey.py with growth 1, crowding 0.25, predation 1, death 0.4,
# competition 0.05, conversion 1 and handling 1. These constants are ours, not the paper's.
name: Predator and prey with noisy growth
model:
  kind: discrete
  step: 0.1
  constants: {h: 0.1, disturbance: 0.05}
  parameters:
    growth: {prior: {distribution: lognormal, median: 1.3, sd: 0.7}}
    crowding: {prior: {distribution: lognormal, median: 0.5, sd: 0.7}}
    predation: {prior: {distribution: lognormal, median: 0.7, sd: 0.7}}
    death: {prior: {distribution: lognormal, median: 0.3, sd: 0.7}}
    competition: {prior: {distribution: lognormal, median: 0.1, sd: 0.7}}
    conversion: {prior: {distribution: lognormal, median: 0.7, sd: 0.7}}
    handling: {prior: {distribution: lognormal, median: 0.5, sd: 0.7}}
  definitions:
    p: exp(log_prey)
    q: exp(log_predators)
  states:
    log_prey:
      initial: log(1.5)
      initial_sd: 0.5
      process_sd: disturbance*sqrt(h)
      next: log_prey + h*(growth - crowding*p - predation*q/(1 + handling*p))
    log_predators:
      initial: log(0.7)
      initial_sd: 0.5
      process_sd: disturbance*sqrt(h)
      next: log_predators + h*(conversion*p/(1 + handling*p) - death - competition*q)
  outputs:
    prey: {value: p, noise: {distribution: lognormal, sd: 0.1}}
    predators: {value: q, noise: {distribution: lognormal, sd: 0.1}}
data: {file: predator_prey.csv, t0: 0}
estimator: {method: implicit}
