# Arm waving in the transverse against the sagittal plane
plane:
  classes:
    transverse: [transverse]
    sagittal: [sagittal]
