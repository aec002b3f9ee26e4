# Joint 0 is the wrist and 1 the palm; 5, 9, 13, 17 and 21 are the fingertips.
hand:
  - limbs:0,5,9,13,17,21/1+local:1,3
  - limbs:5,9,17/1+local:1,2,4
  - joints:5,9,17/1+local:1,3
  - joints:9/1+local:1,3
  - joints:5,9,17/1+local:1,3/trial
  - joints:0,5,9,13,17,21/1+basis:4
  - components:8+local:1,3
  - components:6+local:1,3/trial
windows:  # size, and the shift down and to the right, all within 13 x 13 pixels
  one window: [[13, 0, 0]]
  six windows: [[13, 0, 0], [7, 0, 0], [7, -3, -3], [7, -3, 3], [7, 3, -3], [7, 3, 3]]
seeds: 3
