//! `carport node`.

use anyhow::Result;
use clap::Subcommand;

use super::Options;
use super::session::Session;
use super::terminal::{show, tell};
use super::text::{Page, short};
use crate::api::admin::{ConnectNode, GetIdentity, Identity};
use crate::store::Disks;

#[derive(Subcommand)]
pub enum Command {
    /// Print this node's id and address
    Id {
        /// Print nothing else
        #[arg(short, long)]
        quiet: bool,
    },
    /// Connect to another node; both remember it
    Connect {
        /// What `carport node id` prints on the other node
        #[arg(value_name = "[ID@]HOST:PORT")]
        address: String,
    },
}

impl Command {
    pub async fn run(self, options: &Options) -> Result<()> {
        match self {
            Self::Id { quiet } => {
                let identity = identity(options).await?;
                let address = format!("{}@{}", identity.id, identity.address);
                show(options.json, &identity, |_| Page::of(&address))?;
                if !quiet && !options.json {
                    tell(
                        Page::of("")
                            .line("To join this node, run on another:")
                            .line(format!("  carport node connect {address}")),
                    );
                }
                Ok(())
            }
            Self::Connect { address } => {
                let render =
                    |peer: &Identity| Page::of(format!("Connected to {} at {}.", short(peer.id), peer.address));
                Session::open(options).await?.run(ConnectNode { address }, render).await
            }
        }
    }
}

/// A stopped node's id is read from its folder, since set-up scripts ask for it at any time.
async fn identity(options: &Options) -> Result<Identity> {
    match Session::open(options).await {
        Ok(session) => session.call(GetIdentity).await,
        Err(error) => {
            let config = options.load_config()?;
            let id = Disks::node_in(&config.disks.metadata_dir).ok().flatten().filter(|_| options.host().is_none());
            Ok(Identity { id: id.ok_or(error)?, address: config.rpc.public_addr() })
        }
    }
}
