//! What a node sets up by itself: a one-node layout, and a first key and bucket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use super::config::{Config, FirstAccess};
use crate::api::admin::{self, Admin, ApplyLayout, AssignRole, Credentials, KeyInfo, Operation, ProvideAccess};
use crate::env::Env;
use crate::model::{AccessKey, check_bucket_name};
use crate::repair::Core;
use crate::store::{Store, encode};

const KEY_NAME: &str = "default";
/// Holds a digest of the [`FirstAccess`] that was last provided, so that a restart does not bring back a
/// key or a bucket which an operator has deleted since.
const RECORD: &str = "first-access";
/// While the cluster has no layout or no quorum.
const RETRY: Duration = Duration::from_secs(1);

/// All that a client needs in order to connect.
#[derive(Serialize)]
pub struct Welcome {
    pub endpoint: String,
    pub region: String,
    pub key_id: String,
    pub secret: String,
    pub bucket: Option<String>,
    /// A link that signs in.
    pub console: Option<String>,
}

impl Welcome {
    pub fn new(config: &Config, key: KeyInfo, bucket: Option<String>) -> Option<Self> {
        let (region, console) = (config.region(), config.console_link().unwrap_or_default());
        Some(Self { endpoint: config.endpoint()?, region, key_id: key.id, secret: key.secret?, bucket, console })
    }
}

pub fn check(env: &Env, wanted: &FirstAccess) -> Result<()> {
    if let Some(Credentials { id, secret }) = &wanted.key {
        AccessKey::new(env, KEY_NAME, id, secret)
            .context("CARPORT_DEFAULT_ACCESS_KEY or CARPORT_DEFAULT_SECRET_KEY")?;
    }
    wanted.bucket.as_deref().map_or(Ok(()), check_bucket_name).context("CARPORT_DEFAULT_BUCKET")
}

/// Gives the node a layout of its own, unless it has one, or other nodes are staged for its first.
pub async fn stand_alone(core: &Core, admin: &Admin) -> Result<()> {
    let (me, history) = (core.rpc.me(), &core.layouts.view().history);
    if history.cluster().is_none() && history.staged_roles().keys().all(|&node| node == me) {
        let (zone, capacity) = (Some("local".into()), Some(core.blocks.local.room().await?.total_bytes));
        AssignRole { nodes: vec![me.to_string()], zone, capacity, ..AssignRole::default() }.run(admin).await?;
        ApplyLayout { version: Some(1) }.run(admin).await?;
    }
    Ok(())
}

/// `greet` shows a random key. It runs before the key is recorded as provided, so a crash cannot hide it.
pub async fn provide_access(
    config: &Config,
    core: &Arc<Core>,
    admin: &Arc<Admin>,
    greet: impl FnOnce(&Welcome) -> Result<()>,
) -> Result<()> {
    let (me, store, wanted) = (core.rpc.me(), &core.store, &config.first_access);
    let digest: [u8; 32] = blake3::hash(&encode(&(&wanted.key, &wanted.bucket))?).into();
    let provided: Option<[u8; 32]> = store.load(RECORD).await?;
    if provided.is_some_and(|provided| provided == digest || *wanted == FirstAccess::default()) {
        return Ok(());
    }
    let request = ProvideAccess { name: KEY_NAME.into(), key: wanted.key.clone(), bucket: wanted.bucket.clone() };
    let is_alone = core.layouts.view().history.nodes().into_iter().eq([me]);
    match (&wanted.key, is_alone) {
        (Some(_), _) if config.first_layout.is_some() && core.layouts.view().history.cluster().is_none() => {
            core.env.spawn(provide_if_founder(core.clone(), admin.clone(), request, digest));
        }
        (Some(_), true) => provide(store.clone(), admin.clone(), request, digest).await,
        (Some(_), false) => store.env().spawn(provide(store.clone(), admin.clone(), request, digest)),
        (None, true) if config.single_node => {
            let is_shown =
                provided.is_some() && core.model.catalog.keys().await?.iter().any(|key| key.name == KEY_NAME);
            let key = request.run(admin).await.context("cannot make a first key")?;
            if let Some(welcome) = Welcome::new(config, key, wanted.bucket.clone()).filter(|_| !is_shown) {
                greet(&welcome)?;
            }
            store.save(RECORD, &digest).await?;
        }
        (None, _) if wanted.bucket.is_some() => {
            tracing::warn!("in a cluster, CARPORT_DEFAULT_BUCKET has no effect without CARPORT_DEFAULT_ACCESS_KEY");
        }
        (None, _) => {}
    }
    Ok(())
}

/// A node that joins later has the founders' settings, and must not bring back what an operator has deleted since.
async fn provide_if_founder(core: Arc<Core>, admin: Arc<Admin>, request: ProvideAccess, digest: [u8; 32]) {
    let (store, me) = (core.store.clone(), core.rpc.me());
    let view = core.layouts.watch().wait_for(|view| view.history.cluster().is_some()).await.map(|view| view.clone());
    let is_founder = view.is_ok_and(|view| view.history.fence().newest == 1 && view.history.nodes().contains(&me));
    if is_founder {
        provide(store, admin, request, digest).await;
    } else if let Err(fault) = store.save(RECORD, &digest).await {
        tracing::warn!(%fault, "cannot record that the cluster was set up already");
    }
}

/// A failure is no reason to stop serving the keys that exist.
async fn provide(store: Store, admin: Arc<Admin>, request: ProvideAccess, digest: [u8; 32]) {
    let outcome = loop {
        match request.clone().run(&admin).await {
            Err(admin::Error::Fault(fault)) if is_passing(&fault) => {
                tokio::time::sleep(store.env().jitter(RETRY)).await
            }
            Err(error) => break Err(error),
            Ok(_) => break store.save(RECORD, &digest).await.map_err(Into::into),
        }
    };
    if let Err(error) = outcome {
        tracing::error!(%error, "cannot set up the key in CARPORT_DEFAULT_ACCESS_KEY");
    }
}

fn is_passing(fault: &crate::fault::Fault) -> bool {
    use crate::fault::Fault::{Corrupt, Disk, DiskFull, Refused, Stopping, TooNew};
    !matches!(fault.cause(), Corrupt(_) | Disk(_) | DiskFull | Refused(_) | Stopping | TooNew(_))
}
