# A heated tank whose cooling coil slowly fouls, so the filter has to track the heat transfer.
# The readings are simulated by simulate_fouling.py, with capacity 50, a transfer that falls steadily from 2.0 to 1.2,
# and normal noise with an sd of 0.2. The path is in diagnostics.history.parameters.transfer.
name: A cooling coil that fouls
model:
  inputs:
    power: {hold: previous}
  parameters:
    capacity:
      prior: {distribution: lognormal, median: 40, sd: 0.5}
    transfer:
      scale: log
      drift: 0.003
      prior: {distribution: lognormal, median: 2.5, sd: 0.5}
  states:
    excess: {initial: 0, rate: (power - transfer*excess)/capacity}
  outputs:
    excess:
      value: excess
      noise: {sd: 0.2}
data: {file: fouling.csv}
estimator: {method: ukf}
