"""The projected problem and the rules that choose λ on it."""
