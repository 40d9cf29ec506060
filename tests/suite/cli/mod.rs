//! The other commands, and the guides that use them.

mod check;
mod first_steps;
mod manage;
mod manual;
mod runbook;
