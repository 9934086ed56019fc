"""What an ideal OFC link achieves. docs/paper.md and docs/phase-keying.md describe the model and the arguments."""

from dsp.theory.formulas import miss_rate, primary_ber, roc, sum_rate, threshold
from dsp.theory.keying import delivery_ratio, es_n0_db, tag_ber

__all__ = ["delivery_ratio", "es_n0_db", "miss_rate", "primary_ber", "roc", "sum_rate", "tag_ber", "threshold"]
