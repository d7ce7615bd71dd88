"""Compares a window with single reference windows: `previous`, `trailing`, `period` and `pinned`.

Read `yardstick`, `references` (which windows are kept) and `findings` (what a comparison says). `shift`
measures a change of pattern, by `overlap`, `fit` and `null_distribution`; `reroute` finds what that fit
cannot see; `strength` measures a change in how close the tie is. The baseline uses those last two as well.
"""
