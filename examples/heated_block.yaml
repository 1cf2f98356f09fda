# A metal block warmed by a heater whose power (W) was logged, and read by a slow thermometer (degrees C).
# The readings are simulated by simulate.py, with capacity 400 J/K, loss 0.8 W/K, lag 25 s, a room at 21 degrees,
# and normal noise with an sd of 0.1.
name: A heated block with a measured input
model:
  inputs:
    power: {hold: previous}
  parameters:
    capacity: {guess: 200, lower: 1, scale: log}
    loss: {guess: 1, lower: 0}
    lag: {guess: 10, lower: 1}
    room: {guess: 20}
  states:
    block: {initial: room, rate: (power - loss*(block - room))/capacity}
    sensor: {initial: room, rate: (block - sensor)/lag}
  outputs:
    temperature:
      value: sensor
      noise: {sd: 0.1}
data: {file: heated_block.csv}
