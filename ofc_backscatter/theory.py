"""What an ideal OFC link achieves. docs/paper.md describes the model and the arguments."""

from dsp.theory.formulas import miss_rate, primary_ber, roc, sum_rate, threshold

__all__ = ["miss_rate", "primary_ber", "roc", "sum_rate", "threshold"]
