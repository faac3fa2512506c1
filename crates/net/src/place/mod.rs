//! Where caches go.
