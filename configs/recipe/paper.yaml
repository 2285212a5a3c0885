# Adam at 0.001 in batches of 16, with the early stop and reset of the FBCNet paper
optimizer: Adam
lr: 0.001
batch_size: 16
scheduler: constant
warmup: 0
augment: []
stopping: two_stage
