//! A lock manager for storage engines.
