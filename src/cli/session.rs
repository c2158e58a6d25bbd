//! A command's connection to its node.

use anyhow::{Context, Result, anyhow};
use serde::Serialize;

use super::Options;
use super::terminal::{show, tell};
use super::text::Page;
use crate::api::admin::{AdminClient, Operation};
use crate::env::Env;
use crate::rpc::PeerAddr;

pub struct Session {
    client: AdminClient,
    pub json: bool,
}

impl Session {
    pub async fn open(options: &Options) -> Result<Self> {
        let config = options.load_config()?;
        let peer = match options.host() {
            Some(host) => host.parse().map_err(|mistake| anyhow!("--rpc-host: {mistake}"))?,
            None => PeerAddr { id: None, addr: config.rpc.local_addr().to_string() },
        };
        let secret = config.rpc_secret()?.context(
            "found no node to talk to. Name its config file with `-c FILE`, give `-h HOST:PORT --rpc-secret-file \
             FILE`, or run this in the folder where `carport server` was started",
        )?;
        Ok(Self { client: AdminClient::connect(Env::system(), &peer, secret).await?, json: options.json })
    }

    pub async fn call<O: Operation>(&self, operation: O) -> Result<O::Reply> {
        Ok(self.client.call(operation).await?)
    }

    /// Calls the node, and shows its reply.
    pub async fn run<O: Operation>(&self, operation: O, render: impl FnOnce(&O::Reply) -> Page) -> Result<()> {
        show(self.json, &self.call(operation).await?, render)
    }

    pub fn show<T: Serialize>(&self, reply: &T, render: impl FnOnce(&T) -> Page) -> Result<()> {
        show(self.json, reply, render)
    }

    /// Adds to the result for people. Scripts get the result alone.
    pub fn remark(&self, render: impl FnOnce() -> Page) {
        if !self.json {
            tell(&render());
        }
    }
}
