# Train networks on one GPU, on the plain path
accelerator: gpu
