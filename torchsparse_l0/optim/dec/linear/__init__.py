"""DEC without a closure on few free weights, where the loop's own gradients reveal the Hessian.

The optimizer cannot call the loss. It can only set the weights and wait for the next step's
gradient. So the algorithms here are generators, which yield weights and are sent gradients.
They work on the host in float64, on all the weights as one vector.
"""
