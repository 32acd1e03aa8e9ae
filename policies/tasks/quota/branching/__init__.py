"""The algorithm branch-pi, which learns quotas by trying other ones on copies of a state."""
