# A colony that grows by the Beverton-Holt rule and is counted once a year, with two years missed.
# The counts are simulated by simulate.py: Poisson draws about growth 1.5, capacity 240 and 6 founders.
name: Yearly counts of a growing colony
model:
  kind: discrete
  parameters:
    growth: {guess: 1.2, lower: 1}
    capacity: {guess: 150, lower: 1}
    founders: {guess: 10, lower: 0.1}
  states:
    N: {initial: founders, next: growth*N/(1 + (growth - 1)*N/capacity)}
  outputs:
    count:
      value: N
      noise: {distribution: poisson}
data: {file: yearly_counts.csv, time_column: year}
