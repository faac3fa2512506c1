//! Router configs for a plan.
