# A drug taken by mouth every 12 hours, by three subjects on different doses (mg). Each has their own clearance.
# The concentrations (mg/L) are simulated by simulate.py, with absorption 1.2 an hour, volume 30 L,
# clearances of 2.4, 3.0 and 3.9 L an hour, and lognormal noise whose log has an sd of 0.08.
name: Repeated oral doses in three subjects
model:
  constants: {dose: 100}
  parameters:
    absorption: {guess: 2, lower: 0.3, upper: 20, scale: log}
    volume: {guess: 20, lower: 1, scale: log}
    clearance: {guess: 2, lower: 0.01, scale: log, per_experiment: true}
    noise_sd: {guess: 0.2, lower: 0.001, scale: log}
  states:
    gut: {initial: 0, rate: -absorption*gut}
    plasma: {initial: 0, rate: absorption*gut - clearance/volume*plasma}
  events:
    - {at: 0, every: 12, until: 36, set: {gut: gut + dose}}
  outputs:
    concentration:
      value: plasma/volume
      noise: {distribution: lognormal, sd: noise_sd}
data:
  file: repeated_doses.csv
  time_column: hour
  experiment_column: subject
  t0: 0
  experiments:
    B: {constants: {dose: 200}}
    C: {constants: {dose: 400}}
