"""What the search's next look costs: whether it is whole or a glance, and whether the tags are first cancelled."""

# Some looks are whole at first and after a trial, and later one in so many: those find the tags that are too faint for
# a glance.
_FIRST_WHOLE_LOOKS, _WHOLE_LOOKS = 8, 16
# Tags that hold much of the nulls' power hide the weaker ones until they are cancelled, which is costly. Above the
# first share that is done for every look, and above the second while there is news. It is always done for one look in
# so many, as the direct link's phase noise hides tags too.
_MASKING, _DIMMING, _DEEP_LOOKS = 0.8, 0.4, 32
_WANTED_SHARE = 0.9  # of what cancelling takes: the rest is harmonics
_SHARE_MEMORY = 0.97  # from look to look, since a glance may fall in an on/off tag's zeros


class LookSchedule:
    """
    Attributes:
        whole: the next look does not end after a glance.
        masked: it should be at what is left after cancelling the direct link and the tags.
    """

    def __init__(self) -> None:
        self.whole, self.masked = True, False
        self._looks, self._share, self._whole_until = 0, 0.0, _FIRST_WHOLE_LOOKS

    def count(self, tag_share: float, left: float, news: bool = False) -> None:
        """Take in a look. Cancelling `left` that share of the nulls' power, and tags hold a `tag_share` of that."""
        self._looks += 1
        self._share = max(left * tag_share, _WANTED_SHARE * (1 - left), _SHARE_MEMORY * self._share)
        dimmed = news and (self.masked or self._share > _DIMMING)
        after_trial = self._looks == self._whole_until - _FIRST_WHOLE_LOOKS + 1  # its tag may hide another
        self.masked = self._share > _MASKING or dimmed or after_trial or self._is_next(_DEEP_LOOKS)

    def after_glance(self) -> None:
        self.whole = self._is_next(_WHOLE_LOOKS)

    def after_whole_look(self, news: bool, on_trial: bool) -> None:
        if on_trial:
            self._whole_until = self._looks + _FIRST_WHOLE_LOOKS
        self.whole = news or self._looks < self._whole_until or self._is_next(_WHOLE_LOOKS)

    def _is_next(self, period_looks: int) -> bool:
        """Whether the next look is the last of such a period. That is where a batch ends anyway, by default."""
        return (self._looks + 1) % period_looks == 0
