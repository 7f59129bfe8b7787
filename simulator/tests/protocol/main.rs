//! The protocol with no server: under seeded faults, and step by step.

mod members;
mod seeds;
mod transcript;
