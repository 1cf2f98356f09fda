# The low-order example of the RCPE paper. The model starts at (0, 0), but the system started at (10, 10).
# The data are simulated without noise by simulate_rcpe.py, with m1 = 0.5, m2 = 0.8 and m3 = 1.
name: A rational difference equation, by RCPE
model:
  kind: discrete
  parameters:
    m1: {lower: 0}
    m2: {lower: 0}
    m3: {lower: 0}
  definitions:
    u: 2 + sum(sin(2*pi*j*t/100) for j in range(1, 16))
  states:
    x1: {initial: 0, next: x2}
    x2: {initial: 0, next: (m1 + m2*x2 + m3*x1)/(1 + 0.6*x2 + 1.1*x1) + u}
  outputs:
    y: x1
data: {file: rational.csv}
estimator: {method: rcpe}
