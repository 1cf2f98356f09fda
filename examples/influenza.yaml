# Boys in bed on days 1 to 14 of an outbreak among 763 boys.
# The counts are measured: "Influenza in a boarding school", British Medical Journal, 4 March 1978.
# Least squares gives beta 1.669 and gamma 0.443 a day.
name: Influenza in a boarding school, 1978
model:
  constants: {N: 763}
  parameters:
    beta: {guess: 1, lower: 0}
    gamma: {guess: 0.5, lower: 0}
  definitions: {infections: beta*S*I/N}
  states:
    S: {initial: 762, rate: -infections}
    I: {initial: 1, rate: infections - gamma*I}
  outputs:
    in_bed: I
data: {file: influenza.csv, time_column: day, t0: 0}
estimator: {method: auto}
