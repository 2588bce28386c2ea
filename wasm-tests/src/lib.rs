//! The harness for tests of the built module.
