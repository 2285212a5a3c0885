# Train on the CPU, on the fast paths
accelerator: cpu
