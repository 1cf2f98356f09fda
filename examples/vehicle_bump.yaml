# The roll plane of a vehicle, after Blanchard, Sandu and Sandu: a bar on two suspensions and two tyres, with a load of
# unknown mass (kg) at an unknown distance (m) from its left end. It crosses a bump, the right wheel a little later.
# The readings are simulated by simulate_vehicle.py, with mass 223.26, position 0.6882 and 1% noise.
name: A loaded vehicle on a bump
model:
  constants:
    body: 580
    body_inertia: 63.3316
    wheel: 36.26
    width: 1.524
    spring: 19357.2
    cubic: 100000
    damper: 710.7
    tyre: 96319.76
    g: 9.81
  parameters:
    mass: {lower: 100, upper: 300, prior: {distribution: beta, a: 2, b: 2}}
    position: {lower: 0.5715, upper: 0.9525, prior: {distribution: beta, a: 2, b: 2}}
  definitions:
    road1: 0.10*max(0, min(1, min(t/0.225, 3 - t/0.225)))
    road2: 0.08*max(0, min(1, min((t - 0.045)/0.225, 3 - (t - 0.045)/0.225)))
    centre: (mass*position + body*width/2)/(mass + body)
    inertia: body_inertia + body*(width/2 - centre)^2 + mass*(centre - position)^2
    weight1: g*(body + mass) - weight2
    weight2: g*(body/2 + mass*position/width)
    # The springs' compression at rest is the root of spring*s + cubic*s^3 = weight.
    knee: sqrt(spring/(3*cubic))
    sag1: 2*knee*sinh(asinh(1.5*weight1/(spring*knee))/3)
    sag2: 2*knee*sinh(asinh(1.5*weight2/(spring*knee))/3)
    tilt: (sag1 - sag2 + (weight1 - weight2)/tyre)/width
    force1: spring*(x1 - w1) + cubic*((x1 - w1 - sag1)^3 + sag1^3) + 0.2*damper*tanh(10*(vx1 - vw1))
    force2: spring*(x2 - w2) + cubic*((x2 - w2 - sag2)^3 + sag2^3) + 0.2*damper*tanh(10*(vx2 - vw2))
    heave: -(force1 + force2)/(body + mass)
    roll: cos((x2 - x1)/width + tilt)*(centre*force1 - (width - centre)*force2)/inertia
  # The heights of the bar's ends (x) and of the wheels (w) above their places at rest, and their speeds.
  states:
    x1: {initial: 0, rate: vx1}
    x2: {initial: 0, rate: vx2}
    w1: {initial: 0, rate: vw1}
    w2: {initial: 0, rate: vw2}
    vx1: {initial: 0, rate: heave - centre*roll}
    vx2: {initial: 0, rate: heave + (width - centre)*roll}
    vw1: {initial: 0, rate: (force1 + tyre*(road1 - w1))/wheel}
    vw2: {initial: 0, rate: (force2 + tyre*(road2 - w2))/wheel}
  outputs:
    left_travel: {value: x1 - w1, noise: {sd_column: left_travel_sd}}
    right_travel: {value: x2 - w2, noise: {sd_column: right_travel_sd}}
    left_speed: {value: vx1 - vw1, noise: {sd_column: left_speed_sd}}
    right_speed: {value: vx2 - vw2, noise: {sd_column: right_speed_sd}}
data: {file: vehicle_bump.csv, t0: 0}
estimator: {method: pc_ekf}
