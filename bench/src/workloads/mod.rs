//! The workloads of the PolyBase paper's section 6, at a size for two cores. User n lives in region n modulo 3.

pub mod cart;
pub mod new_order;
pub mod ycsb;

use anyhow::Result;
use rand::rngs::StdRng;

use crate::client::Client;
use crate::systems::System;

/// A workload in which some transactions take one of their rows from a range that all regions share.
pub trait Partitioned {
    /// Makes the tables, and has each client add the rows of its own user.
    async fn load(system: &System, clients: &mut [Client]) -> Result<()>;

    async fn transaction(client: &mut Client, user: usize, crosses: bool, dice: &mut StdRng) -> Result<()>;
}
