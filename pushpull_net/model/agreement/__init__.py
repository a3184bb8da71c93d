"""An agreement is the public file of a problem whose owners each keep their own part and their own key."""

from pushpull_net.model.agreement.loading import Agreement, is_agreement, load_agreement

__all__ = ["Agreement", "is_agreement", "load_agreement"]
