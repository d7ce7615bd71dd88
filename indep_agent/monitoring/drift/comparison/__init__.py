"""Compares a window with reference windows, one at a time.

Read `references` (which windows are kept) and `findings` (what a comparison says). `shift` measures a change
of pattern, by `overlap`, `fit` and `null_distribution`; `reroute` finds what that fit cannot see; `strength`
measures a change of excess.
"""
