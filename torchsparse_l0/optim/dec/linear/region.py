"""The linear mode's trust region: how long a step may be, measured by its curvature pᵀBp.

A step of curvature c raises the loss by at most about c/2 if the model is right, so these bounds
are in the units of the loss and do not depend on those of the weights. As in any trust-region
method, they shrink after a step that the model predicted badly, and grow after any other.
"""

from dataclasses import dataclass

# Where the loss is not quadratic, the two bounds are at most these multiples of what a wrong step
# may cost; on a quadratic loss, the first is 1 and the second has no limit. A weight's curvature
# near zero then overstates its curvature further out, so smaller factors would bar good exchanges.
# Larger ones let through steps on which the loss jumps.
_CURVED_GUESSED, _CURVED_WHOLE = 4.0, 8.0


@dataclass
class StepSize:
    """What the model says of a step that is being tried."""

    curvature: float = 0.0  # pᵀBp
    guessed: float = 0.0  # the part of that which has not been measured
    is_limited: bool = False  # whether the trust region has shortened it


@dataclass
class Region:
    guessed: float = 0.0  # the bound on the guessed part of pᵀBp, since the guess may be wrong
    whole: float = 0.0  # the bound on all of it, since the loss may not be quadratic

    def adapt(self, step: StepSize, was_too_long: bool, is_exact: bool) -> None:
        """After a step has been tried. On noisy gradients, the region grows more slowly."""
        if was_too_long:
            self.whole = min(self.whole, step.curvature or self.whole) / 2
            self.guessed = (
                min(self.guessed, max(step.guessed, 1e-3 * step.curvature) or self.guessed) / 4
            )
            return
        if step.is_limited and step.curvature < 0.99 * self.whole:  # so `guessed` was the limit
            self.guessed *= 8 if is_exact else 3
        self.whole = min(4 * self.whole, 1e300)

    def collapse(self, step: StepSize) -> None:
        """After a step that was far too long."""
        self.whole = min(self.whole, step.curvature or self.whole) / 30
        self.guessed = min(self.guessed, self.whole)

    def cap(self, risk: float, is_quadratic: bool) -> bool:
        """Keep the cost of a wrong step near `risk`. Returns whether the region can still grow."""
        widest = risk if is_quadratic else _CURVED_GUESSED * risk
        self.guessed = min(self.guessed, widest)
        if not is_quadratic:
            self.whole = min(self.whole, _CURVED_WHOLE * risk)
        return 2 * self.guessed <= widest
