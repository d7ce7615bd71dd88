"""What a window's sketch says, how it differs from what is normal, and which alerts follow.

Read `assessor` (a sketch in, a record and events out), then `alerting`, where an alert is decided. It gets a
`judgement` of each window from one of two yardsticks: `baseline` learns what is normal, and `comparison`
keeps the windows that a topology names. `window` holds one window's table for both. `diagnosis` and `wording`
make the message, `coverage` says what a monitor cannot see, and `codec` stores the state.
Whether a window is in breach is settled in `baseline.verdicts` and `comparison.findings`.
"""

from indep_agent.monitoring.drift.assessor import Assessor

__all__ = ["Assessor"]
