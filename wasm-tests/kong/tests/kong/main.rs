//! Every test here runs on the strict host, and on Kong's runtime when `POSTERN_NGINX` names an nginx that has it.

mod cases;
mod failures;
mod filter;
mod lists;
mod runtime;
