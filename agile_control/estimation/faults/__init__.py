"""Which sensor is wrong when they disagree, and whether the estimate is fit for arming."""
