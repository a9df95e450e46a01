//! Where the API runs, which decides who its callers are and where the resources are found.

use std::collections::HashMap;

use secrecy::SecretString;
use serde_json::Value;
use tokio::sync::watch;

use crate::{
    cluster::{self, Cluster},
    resources::{Identity, Status},
};

/// The spec and the status of each subscription's resource.
pub type Resources = HashMap<Identity, (Value, Status)>;

pub enum Host {
    Cluster(Cluster),
    /// `outboxd dev`. Whoever has the key may do everything.
    Local {
        key: SecretString,
        resources: watch::Receiver<Resources>,
    },
}

impl Host {
    pub fn cluster(&self) -> Option<&Cluster> {
        match self {
            Self::Cluster(cluster) => Some(cluster),
            Self::Local { .. } => None,
        }
    }

    /// Returns a resource's spec and status, or None if it does not exist or cannot be read.
    pub(super) async fn resource(&self, identity: &Identity) -> Option<(Value, Status)> {
        match self {
            Self::Cluster(cluster) => {
                let mut object = cluster.find(identity).await.ok()??;
                Some((object.data["spec"].take(), cluster::status_of(&object)))
            }
            Self::Local { resources, .. } => resources.borrow().get(identity).cloned(),
        }
    }
}
