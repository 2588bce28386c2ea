//! The language of roles, paths and permissions, and its one evaluator.
