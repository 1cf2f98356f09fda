# Lorenz's chaotic convection model, fitted from x alone, with every parameter guessed 50% off.
# The data are simulated by lorenz.py: sigma 10, rho 28 and beta 8/3, with noise of sd 1.
name: The Lorenz attractor from one of its states
model:
  parameters:
    sigma: {guess: 15}
    rho: {guess: 14}
    beta: {guess: 4}
    x0: {guess: 1}
    y0: {guess: 1}
    z0: {guess: 15}
  states:
    x: {initial: x0, rate: sigma*(y - x)}
    y: {initial: y0, rate: x*(rho - z) - y}
    z: {initial: z0, rate: x*y - beta*z}
  outputs:
    x: x
data: {file: lorenz.csv}
estimator: {method: bock}
