//! The protocol with no server: under seeded faults, and step by step.

mod dozing;
mod members;
mod seeds;
mod transcript;
