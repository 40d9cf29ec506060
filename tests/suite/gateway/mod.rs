//! The pipeline as a whole: forwarding, reloads and shadow mode.

mod agreement;
mod forwarding;
mod overrides;
mod partial_reloads;
mod paths;
mod reloading;
mod repeat_callers;
mod shadow;
