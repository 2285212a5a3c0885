# Left hand against right hand
left_right:
  classes:
    left_hand: [left_hand, left]
    right_hand: [right_hand, right]
