"""What every stage stands on: the model, the messages, and kernels generated from CasADi."""
