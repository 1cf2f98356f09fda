# The Burgers equation on 100 nodes, driven at one end and seen by one sensor at every hundredth step.
# The data are simulated without noise by simulate_rcpe.py, with convection 1.4 and viscosity 0.3.
name: The Burgers equation, by RCPE
model:
  kind: discrete
  step: 0.0001
  constants: {dt: 0.0001}
  parameters:
    convection: {lower: 1, upper: 3}
    # The explicit scheme is unstable above 0.51.
    viscosity: {lower: 0.01, upper: 0.45}
  definitions: {dx: 1/99}
  states:
    u:
      size: 100
      initial: 0
      next: >-
        0 if i < 2 else
        sin(5*(t + dt)) + 0.25*sin(10*(t + dt)) if i == 99 else
        u[i] + dt*(viscosity*(u[i+1] - 2*u[i] + u[i-1])/dx^2
        - convection*(1.5*u[i]^2 - 2*u[i-1]^2 + 0.5*u[i-2]^2)/(2*dx))
  outputs:
    y: u[86]
data: {file: burgers.csv}
estimator: {method: rcpe}
