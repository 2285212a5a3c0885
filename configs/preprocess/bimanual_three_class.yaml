# Only a causal high-pass against drift, below the lowest band that the models search
band: [0.5, null]
zero_phase: false
