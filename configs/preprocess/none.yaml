# No filter on the continuous signal
band: [null, null]
