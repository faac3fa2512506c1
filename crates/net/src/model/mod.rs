//! Answers without simulating.
