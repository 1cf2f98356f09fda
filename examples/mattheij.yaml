# A linear system with two modes that grow like exp(10 t), after Mattheij's test problem for boundary value solvers.
# The data are simulated by mattheij.py: growth 10 and spin 2, for which every state is exp(t), with noise of sd 0.1.
name: Mattheij's unstable system
model:
  constants:
    # The growth for which the forcing makes exp(t) a solution.
    matched: 10
  parameters:
    growth: {guess: 9}
    spin: {guess: 2.2}
    u0: {guess: 0.9}
    v0: {guess: 1.1}
    w0: {guess: 0.9}
  definitions:
    along: growth*cos(spin*t)
    across: growth*sin(spin*t)
    force_u: matched*(cos(2*t) - sin(2*t)) - 1
    force_w: 1 - matched*(cos(2*t) + sin(2*t))
  states:
    u: {initial: u0, guess: u0*exp(t), rate: (1 - along)*u + (across + 1)*w + force_u*exp(t)}
    v: {initial: v0, guess: v0*exp(t), rate: growth*v + (1 - matched)*exp(t)}
    w: {initial: w0, guess: w0*exp(t), rate: (across - 1)*u + (1 + along)*w + force_w*exp(t)}
  outputs:
    y1: (u + w)/2
    y2: u - v + w
data: {file: mattheij.csv}
estimator: {method: bock}
