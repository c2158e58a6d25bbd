//! A running node: its configuration, and the wiring of its parts to the real machine.

mod admin_port;
pub mod config;
mod first_layout;
mod first_run;
mod machine;
mod secrets;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use tracing::{info, warn};

use crate::api::admin::port::{self, Tokens};
use crate::api::admin::{Admin, S3Port};
use crate::api::s3::{self, S3Config, WebConfig};
use crate::api::server::{Limits, Listener};
use crate::env::Env;
use crate::layout::View;
use crate::meter::Meters;
use crate::repair::Core;
use crate::rpc::{AddressBook, Mesh, MeshConfig, Router, Rpc};
use crate::store::{Disks, Store};
use config::Config;
pub use first_run::Welcome;
pub use secrets::{create_missing_secrets, write_private};

const ADDRESS_BOOK: &str = "peers";
/// After the address book could not be stored.
const RETRY: Duration = Duration::from_secs(5);

pub struct Node {
    core: Arc<Core>,
    mesh: Arc<Mesh>,
    /// The router holds it only weakly.
    admin: Arc<Admin>,
    admin_port: Option<(Listener, Tokens, Limits)>,
    s3: Option<(Listener, S3Config)>,
    web: Option<(Listener, WebConfig)>,
}

/// Fails as [`Node::start`] would for a port or a folder, and changes nothing.
pub fn check_can_start(config: &Config) -> Result<()> {
    machine::claim(config).map(drop)
}

impl Node {
    /// `greet` shows the first key, if the node makes one.
    pub async fn start(mut config: Config, greet: impl FnOnce(&Welcome) -> Result<()>) -> Result<Self> {
        let env = Env::system();
        machine::raise_open_files_limit();
        first_run::check(&env, &config.first_access)?;
        let (listeners, secret) = (machine::claim(&config)?, config.rpc_secret()?);
        config.admin.bind = config.admin.bind.filter(|_| listeners.admin.is_some());

        let Disks { node: me, kv, volume } = Disks::open(&env, &config.disks)?;
        let secret = secret.map_or_else(|| secrets::make_own(&env, &config.kept_secret()), Ok)?;
        let tokens = admin_port::tokens(&env, &config)?;
        let (store, router) = (Store::new(env.clone(), kv), Arc::<Router>::default());
        let mesh_config = MeshConfig {
            me,
            secret,
            public_addr: config.rpc.public.clone(),
            bootstrap: config.rpc.bootstrap.clone(),
            known: store.load(ADDRESS_BOOK).await?.unwrap_or_default(),
            call_timeout: config.rpc.call_timeout,
            silence_timeout: config.rpc.silence_timeout,
        };
        let mesh = Mesh::new(env.clone(), mesh_config, router.clone())?;
        let core = Core::start(store, volume, Rpc::new(me, mesh.clone(), router), config.settings.clone()).await?;
        let meters = Meters::of_clients(core.latencies.clone()).into();
        let s3_port = S3Port { endpoint: config.endpoint(), region: config.region(), meters };
        let admin = Admin::start(core.clone(), mesh.clone(), config.rpc.public_addr(), s3_port);

        // Before anyone can connect, so that a node with a layout of its own is never taken into another cluster.
        if config.single_node {
            first_run::stand_alone(&core, &admin).await.context("cannot apply a one-node layout")?;
        }
        tell_mesh(&mesh, &core.layouts.view());
        env.spawn(follow_layout(core.clone(), mesh.clone()));
        env.spawn(keep_address_book(core.store.clone(), mesh.address_book()));
        announce(&config, &core);
        admin_port::announce(&config, &tokens);
        first_run::provide_access(&config, &core, &admin, greet).await?;
        if let Some(declared) = config.first_layout.clone() {
            first_layout::start(&core, declared).await?;
        }
        core.start_snapshots(config.snapshots.clone());
        mesh.start(listeners.rpc);
        let web = listeners.web.zip(config.web.map(|web| web.config));
        let admin_port = listeners.admin.map(|listener| (listener, tokens, config.s3.limits.clone()));
        Ok(Self { core, mesh, admin, admin_port, web, s3: listeners.s3.map(|listener| (listener, config.s3)) })
    }

    /// Serves until `stop`, and then until running requests have finished.
    pub async fn serve(self, stop: impl Future<Output = ()>) {
        let (Self { core, mesh, admin, admin_port, s3, web }, stop) = (self, stop.shared());
        let s3 = s3.map(|(listener, config)| {
            s3::serve(core.env.clone(), core.model.clone(), admin.s3.meters.clone(), config, listener, stop.clone())
        });
        let web = web.map(|(listener, config)| {
            s3::serve_websites(
                core.env.clone(),
                core.model.clone(),
                admin.s3.meters.clone(),
                config,
                listener,
                stop.clone(),
            )
        });
        let admin_port = admin_port
            .map(|(listener, tokens, limits)| port::serve(admin.clone(), tokens, limits, listener, stop.clone()));
        tokio::join!(OptionFuture::from(s3), OptionFuture::from(web), OptionFuture::from(admin_port), stop);
        mesh.stop();
        info!("stopped");
    }
}

fn announce(config: &Config, core: &Core) {
    let (disks, view) = (&config.disks, core.layouts.view());
    info!(
        node = %core.rpc.me(),
        s3 = config.endpoint(),
        rpc = %config.rpc.bind,
        metadata_dir = ?disks.metadata_dir,
        data_dir = ?disks.data_dirs.iter().map(|dir| &dir.path).collect::<Vec<_>>(),
        "Carport {} is starting",
        env!("CARGO_PKG_VERSION")
    );
    for notice in &config.notices {
        warn!("{notice}");
    }
    if config.file.is_none() && std::path::Path::new("garage.toml").exists() {
        warn!("./garage.toml is not in use; name it with `-c garage.toml`");
    }
    if !disks.metadata_fsync || !disks.data_fsync {
        warn!("fsync is off, so a power cut can lose writes that were acknowledged");
    }
    match view.history.newest().map(|newest| newest.terms.replication) {
        Err(no_layout) => info!("{no_layout}"),
        Ok(factor) if factor < config.settings.replication => warn!(
            "`replication_factor` is only for a first layout, and this cluster's has {factor}; \
             `carport layout config --replication-factor` changes it"
        ),
        Ok(_) => {}
    }
}

fn tell_mesh(mesh: &Mesh, view: &View) {
    if let Some(cluster) = view.history.cluster() {
        mesh.set_cluster(cluster, view.history.nodes().into_iter().collect());
    }
}

async fn follow_layout(core: Arc<Core>, mesh: Arc<Mesh>) {
    let mut views = core.layouts.watch();
    loop {
        let view = views.borrow_and_update().clone();
        tell_mesh(&mesh, &view);
        if views.changed().await.is_err() {
            return;
        }
    }
}

async fn keep_address_book(store: Store, mut books: tokio::sync::watch::Receiver<AddressBook>) {
    while books.changed().await.is_ok() {
        let book = books.borrow_and_update().clone();
        if let Err(fault) = store.save(ADDRESS_BOOK, &book).await {
            warn!(%fault, "cannot store the addresses of other nodes");
            tokio::time::sleep(RETRY).await;
            books.mark_changed();
        }
    }
}
