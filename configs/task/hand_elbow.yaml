# Hand against elbow of the same arm
hand_elbow:
  classes:
    hand: [hand, right_hand]
    elbow: [elbow, right_elbow]
