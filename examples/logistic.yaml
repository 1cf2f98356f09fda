# Logistic growth, the test problem of the forward sensitivity method, fitted with second-order sensitivities.
# The values are simulated by simulate.py, with x0 0.5, alpha 1, and normal noise with an sd of 0.01.
# The sensitivities in the result show that early rows tell most about x0, and rows near t = 1.5 about alpha.
name: Logistic growth
model:
  parameters:
    x0: {guess: 0.3}
    alpha: {guess: 1.2}
  states:
    x: {initial: x0, rate: alpha*x*(1 - x)}
  outputs:
    z: x
data: {file: logistic.csv}
estimator: {method: fsm, order: 2}
analysis: {sensitivities: true}
