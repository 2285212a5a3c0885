# Hand against elbow of the same arm
hand_elbow:
  # The hand opens or closes, and the elbow bends or stretches. Turning the forearm is neither.
  classes:
    hand: [hand, right_hand, right_hand_close, right_hand_open, hand_open_close]
    elbow: [elbow, right_elbow, right_elbow_flexion, right_elbow_extension, elbow_flex_ext]
