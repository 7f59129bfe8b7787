//! What the writers share with the clients' sessions: the newest catalog, and the channels that it lists.

use std::sync::Arc;

use parking_lot::RwLock;
use sidecar::engine::ApplyError;

use super::notifications::Notifications;
use super::side::Connection;
use super::{Backend, Catalog};
use crate::Fault;

pub(super) struct Shared {
    catalog: RwLock<Arc<Catalog>>,
    pub notifications: Notifications,
}

impl Shared {
    pub async fn new(backend: &Backend, catalog: Catalog) -> Result<Self, Fault> {
        let notifications = Notifications::connect(backend).await?;
        notifications.listen(&catalog.channels).await?;
        Ok(Self { catalog: RwLock::new(Arc::new(catalog)), notifications })
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    pub async fn adopt(&self, catalog: Catalog) -> Result<(), ApplyError> {
        self.notifications.listen(&catalog.channels).await?;
        let mut current = self.catalog.write();
        if current.version <= catalog.version {
            *current = Arc::new(catalog);
        }
        Ok(())
    }
}

pub(super) async fn read_catalog(client: &Connection) -> Result<Catalog, ApplyError> {
    let json: String = client.query_one(&client.side.sql("select pg_rowhome.catalog_json()"), &[]).await?.get(0);
    Catalog::from_json(json.as_bytes())
        .map_err(|error| ApplyError::Stuck(format!("the catalog cannot be read: {error}")))
}
