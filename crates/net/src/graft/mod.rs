//! Very large catalogues.
