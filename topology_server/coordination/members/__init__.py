"""Who belongs to the problem, who has asked for which slot, and who takes part in each solve."""
