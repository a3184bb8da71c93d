"""What the server does within one epoch: phases, and the batches of rounds that carry them out."""
